# Running the command: arguments in, and its JSON and messages out.

sbt_command <- function(command, ..., settings = NULL) {
  given <- Filter(Negate(is.null), list(...))
  labels <- if (is.null(names(given))) character(length(given)) else names(given)
  words <- unlist(Map(as_words, labels, given), use.names = FALSE)
  if (length(layers <- as_layers(settings))) words <- c(words, "--config", as_json(layers))
  said <- listener()
  done <- processx::run(
    sbt_path(), c(command, words, "--json"),
    env = child_environment(), error_on_status = FALSE, encoding = "UTF-8",
    stderr_line_callback = function(line, process) said$hear(line)
  )
  for (text in said$all("Warning")) caution("sbt_warning", text)
  if (identical(done$status, 2L) && length(problems <- said$all("Error"))) {
    refuse("sbt_input_error", problems)
  }
  if (!done$status %in% c(0, 3)) {
    refuse("sbt_crash", c(paste0("sbt-jax ended with status ", done$status, "."), last_lines(done$stderr)))
  }
  if (done$status == 3) {
    caution(c("sbt_not_converged", "sbt_warning"), "NOT CONVERGED: do not use these results.")
  }
  jsonlite::fromJSON(done$stdout)
}

# An argument without a name stands as it is; `trust_code = TRUE` is --trust-code.
as_words <- function(name, value) {
  flag <- paste0("--", gsub("_", "-", name, fixed = TRUE))
  if (is.logical(value) && nzchar(name)) {
    if (length(value) != 1 || is.na(value)) refuse("sbt_input_error", paste(name, "must be TRUE or FALSE."))
    return(flag[value])
  }
  words <- if (inherits(value, "sbt_run")) {
    value$path
  } else if (is.numeric(value)) {
    sprintf("%.17g", as.double(value))
  } else {
    path.expand(as.character(value))
  }
  if (nzchar(name) && length(words)) paste0(flag, "=", words) else words
}

# Passes progress on at once. Warnings wait, since a handler for one would end the command.
listener <- function() {
  kept <- list()
  kind <- ""
  list(
    hear = function(line) {
      if (grepl("^(Warning|Error): ", line)) {
        kind <<- sub(":.*", "", line)
        kept[[kind]] <<- c(kept[[kind]], sub("^\\w+: ", "", line))
      } else if (kind == "Error" || (kind == "Warning" && startsWith(line, " "))) {
        last <- length(kept[[kind]])
        kept[[kind]][last] <<- paste0(kept[[kind]][last], "\n", line)
      } else if (nzchar(line) && !grepl("^(Usage: |Try ')", line)) {
        kind <<- ""
        message(line)
      }
    },
    all = function(kind) kept[[kind]]
  )
}

# A procedure in R runs under this R, with these libraries.
child_environment <- function() {
  joined <- function(...) paste(c(...), collapse = .Platform$path.sep)
  own <- c(
    PATH = joined(R.home("bin"), Sys.getenv("PATH")), R_LIBS = joined(.libPaths()),
    R_TESTS = "", PYTHONIOENCODING = "utf-8"
  )
  inherited <- unclass(Sys.getenv())
  if (nzchar(libraries <- own_library_path())) own["LD_LIBRARY_PATH"] <- libraries
  c(inherited[!names(inherited) %in% c(names(own), "LD_LIBRARY_PATH")], own)
}

# Without what R puts first, by which a Python may load the library of another Python.
own_library_path <- function() {
  path <- Sys.getenv("LD_LIBRARY_PATH")
  script <- file.path(R.home("etc"), Sys.getenv("R_ARCH"), "ldpaths")
  if (nzchar(path) && file.exists(script)) {
    shell <- c("-c", 'LD_LIBRARY_PATH=; . "$0"; printf %s "$LD_LIBRARY_PATH"', script)
    added <- processx::run("sh", shell, error_on_status = FALSE)$stdout
    while (nzchar(added) && startsWith(paste0(path, ":"), paste0(added, ":"))) {
      path <- substring(path, nchar(added) + 2)
    }
  }
  path
}

refuse <- function(class, problems) {
  text <- paste(problems, collapse = "\n")
  stop(errorCondition(text, problems = problems, class = c(class, "sbt_error")))
}

caution <- function(class, text) warning(warningCondition(text, class = class))

last_lines <- function(text) utils::tail(strsplit(text, "\n", fixed = TRUE)[[1]], 15)

# A named list is a table of settings. Anything else holds tables, files, studies or runs.
as_layers <- function(settings) {
  if (inherits(settings, "sbt_run")) {
    return(list(settings$path))
  }
  if (is.character(settings) && is.null(names(settings))) {
    return(as.list(path.expand(settings)))
  }
  if (is.null(names(settings)) && (is.list(settings) || is.null(settings))) {
    return(do.call(c, lapply(settings, as_layers)))
  }
  if (is.null(names(settings))) {
    refuse("sbt_input_error", "Settings must be a named list, a file, a study, or a list of these.")
  }
  list(as_table(settings))
}

as_table <- function(value) {
  if (is.data.frame(value) || (!is.list(value) && is.null(names(value)))) {
    return(value)
  }
  if (!all(nzchar(names(value))) || anyDuplicated(names(value))) {
    refuse("sbt_input_error", paste(
      "Each of these settings needs a name of its own:", toString(sQuote(names(value), FALSE))
    ))
  }
  lapply(Filter(Negate(is.null), as.list(value)), as_table)
}

as_json <- function(value) as.character(jsonlite::toJSON(value, auto_unbox = TRUE, digits = I(17)))

# Data frames become a folder of CSV files, with every digit, until the calling function ends.
# A folder that comes first in the list gives the other files, and so keeps its label.
as_folder <- function(data, until = parent.frame()) {
  if (!is.list(data) || inherits(data, "sbt_run")) {
    return(data)
  }
  source <- NULL
  if (length(data) > 1 && is.character(data[[1]]) && identical(names(data)[1], "")) {
    source <- data[[1]]
    data <- data[-1]
  }
  files <- sub("\\.csv$", "", names(data))
  if (is.data.frame(data) || !length(files) || !all(grepl("^[[:alnum:]_.-]+$", files)) || anyDuplicated(files)) {
    refuse("sbt_input_error", "Inputs must be a folder, or a list of data frames named as its files are.")
  }
  folder <- tempfile("inputs")
  dir.create(folder)
  do.call(on.exit, list(call("unlink", folder, recursive = TRUE), add = TRUE), envir = until)
  if (length(source)) copy_inputs(source, folder, except = paste0(files, ".csv"))
  for (i in seq_along(data)) {
    table <- as.data.frame(data[[i]])
    has_labels <- is.character(attr(table, "row.names"))
    numeric <- vapply(table, is.double, NA)
    table[numeric] <- lapply(table[numeric], sprintf, fmt = "%.17g")
    path <- file.path(folder, paste0(files[i], ".csv"))
    utils::write.csv(table, path, row.names = has_labels, fileEncoding = "UTF-8")
  }
  folder
}

copy_inputs <- function(source, folder, except) {
  paths <- list.files(source, full.names = TRUE)
  # A misspelt name must not leave the folder's own table in use.
  if (length(absent <- setdiff(except, basename(paths)))) {
    refuse("sbt_input_error", paste0(source, ": has no ", absent, " to replace."))
  }
  paths <- paths[!dir.exists(paths) & !basename(paths) %in% except]
  if (!all(copied <- file.copy(paths, folder))) {
    refuse("sbt_input_error", paste0(paths[!copied], ": cannot be copied."))
  }
}
