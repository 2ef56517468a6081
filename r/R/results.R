# Reading a run folder.

sbt_run <- function(run) {
  if (inherits(run, "sbt_run")) {
    return(run)
  }
  if (!file.exists(file.path(run, "summary.json"))) {
    refuse("sbt_input_error", paste0(run, ": not a finished run; it has no summary.json."))
  }
  summary <- jsonlite::read_json(file.path(run, "summary.json"), simplifyVector = TRUE)
  if (summary$format_version > 1) {
    refuse("sbt_input_error", paste0(run, ": written in a newer format. Upgrade this package."))
  }
  parts <- list(path = normalizePath(run), kind = summary$kind, converged = summary$converged, summary = summary)
  structure(parts, class = "sbt_run")
}

print.sbt_run <- function(x, ...) {
  files <- grep("/", names(written_sizes(x)), fixed = TRUE, invert = TRUE, value = TRUE)
  listed <- function(label, suffix) {
    own <- tools::file_path_sans_ext(files[tools::file_ext(files) == suffix])
    if (length(own)) strwrap(paste(label, toString(own)), exdent = 2)
  }
  writeLines(c(
    paste0("A run of sbt-jax ", x$kind, if (!x$converged) ", NOT CONVERGED,", " in ", x$path),
    if (length(x$summary$warnings)) paste(length(x$summary$warnings), "warning(s), in $summary$warnings"),
    listed("For sbt_table():", "csv"), listed("For sbt_arrays():", "nc")
  ))
  invisible(x)
}

# These hold users' own names, in which "0.10" is not "0.1".
label_columns <- c(
  "procedure", "test", "against_procedure", "against_test", "plan", "period", "fleet", "curve", "model"
)

sbt_table <- function(run, name) {
  path <- run_file(run, name, ".csv")
  table <- utils::read.csv(path, check.names = FALSE, colClasses = "character", na.strings = "", encoding = "UTF-8")
  unguarded <- function(text) sub("^'('*[-=+@\t\r])", "\\1", text) # against spreadsheets' formulas
  names(table) <- unguarded(names(table))
  for (i in seq_along(table)) {
    table[[i]] <- unguarded(table[[i]])
    if (names(table)[i] %in% label_columns) next
    table[[i]] <- if (all(table[[i]] %in% c("True", "False", NA))) {
      as.logical(table[[i]])
    } else {
      utils::type.convert(table[[i]], na.strings = character(), as.is = TRUE)
    }
  }
  table
}

sbt_arrays <- function(run, name, variables = NULL, group = NULL) {
  file <- ncdf4::nc_open(run_file(run, name, ".nc"))
  on.exit(ncdf4::nc_close(file))
  plain <- function(names) gsub("\u2215", "/", sub(".*/", "", names), fixed = TRUE)
  groups <- sub("/?[^/]*$", "", names(file$var))
  if (is.null(group)) group <- groups[1]
  check_among(group, unique(groups), paste0(name, " has no group"))
  held <- file$var[groups == group]
  names(held) <- plain(names(held))
  if (is.null(variables)) variables <- names(held)
  check_among(variables, names(held), paste0(name, " has no variable"))
  lapply(held[variables], function(variable) {
    axes <- lapply(variable$dim, function(axis) format(c(axis$vals), scientific = FALSE, trim = TRUE, justify = "none"))
    names(axes) <- plain(vapply(variable$dim, function(axis) axis$name, ""))
    values <- if (all(lengths(axes) > 0)) ncdf4::ncvar_get(file, variable, collapse_degen = FALSE) else NA_real_
    if (length(axes)) aperm(array(values, unname(lengths(axes)), axes)) else c(values)
  })
}

sbt_draws <- function(run, variables = NULL, cell = NULL) {
  if (!requireNamespace("posterior", quietly = TRUE)) refuse("sbt_not_installed", "This needs the package posterior.")
  posterior::as_draws_array(by_draw(sbt_arrays(run, draws_file(cell), variables, "posterior")))
}

sbt_log_lik <- function(run, sources = NULL, cell = NULL) {
  by_draw(sbt_arrays(run, draws_file(cell), sources, "log_likelihood"))
}

draws_file <- function(cell) if (is.null(cell)) "posterior" else sprintf("cells/%04d", as.integer(cell))

# Arrays by chain and draw, as one of iteration x chain x variable, with names such as tro[2020].
by_draw <- function(arrays) {
  labels <- Map(function(name, values) {
    cells <- expand.grid(unname(dimnames(values)[-(1:2)]), stringsAsFactors = FALSE)
    if (length(cells)) sprintf("%s[%s]", name, do.call(paste, c(cells, sep = ","))) else name
  }, names(arrays), arrays)
  labels <- unlist(labels, use.names = FALSE)
  joined <- array(unlist(arrays, use.names = FALSE), c(dim(arrays[[1]])[1:2], length(labels)))
  structure(aperm(joined, c(2, 1, 3)), dimnames = list(iteration = NULL, chain = NULL, variable = labels))
}

written_sizes <- function(run) unlist(jsonlite::read_json(file.path(run$path, "run.json"))$files)

run_file <- function(run, name, suffix) {
  run <- sbt_run(run)
  name <- if (endsWith(name, suffix)) name else paste0(name, suffix)
  sizes <- written_sizes(run)
  alike <- names(sizes)[endsWith(names(sizes), suffix)]
  check_among(name, alike, paste0(run$path, " has no file"), alike[!grepl("/", alike, fixed = TRUE)])
  path <- file.path(run$path, name)
  if (!isTRUE(file.size(path) == sizes[[name]])) {
    refuse("sbt_input_error", paste0(path, ": the run is damaged; this file is not as it was written."))
  }
  path
}

check_among <- function(wanted, known, lack, offered = known) {
  if (length(unknown <- setdiff(wanted, known))) {
    refuse("sbt_input_error", paste0(lack, " '", unknown[1], "'. Choose from: ", toString(offered), "."))
  }
}
