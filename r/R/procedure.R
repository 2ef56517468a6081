# An R function as a procedure: it is written to a file, with all that it uses.

sbt_procedure <- function(fun, parameters = list(), state = NULL, files = character(), name = "function") {
  if (!is.function(fun)) refuse("sbt_input_error", "`fun` must be a function(data, tac, parameters).")
  lines <- c(
    paste("PARAMETERS <-", as_code(as.list(parameters))),
    paste("STATE <-", as_code(state)),
    paste("procedure <-", as_code(fun))
  )
  scratch <- tempfile()
  on.exit(unlink(scratch))
  writeLines(enc2utf8(lines), scratch, useBytes = TRUE)
  # The same function has the same path in a later session, so that a comparison can continue.
  folder <- file.path(tools::R_user_dir("sbtjax", "cache"), tools::md5sum(scratch))
  dir.create(folder, showWarnings = FALSE, recursive = TRUE, mode = "0700")
  path <- file.path(folder, paste0(name, ".R"))
  if (!file.exists(path)) file.copy(scratch, path)
  list(name = path, files = I(normalizePath(files, mustWork = FALSE)))
}

# As a layer of settings.
as_procedure <- function(procedure) {
  if (is.function(procedure)) procedure <- sbt_procedure(procedure)
  if (is.list(procedure)) {
    is_settings <- is.null(names(procedure)) || any(grepl("^(procedure|cape_town|adult_model)\\b", names(procedure)))
    return(if (is_settings) procedure else list(procedure = procedure))
  }
  is_named <- grepl("^(cape-town|constant|control-file)$|\\.(py|R|r)$", procedure)
  if (isTRUE(is_named)) list(procedure = list(name = path.expand(procedure))) else procedure
}

# Code that makes the value again. `visible` is what enclosing code has already defined.
as_code <- function(value, visible = list()) {
  exactly <- c("keepInteger", "keepNA", "showAttributes", "niceNames", "digits17")
  text <- paste(deparse(value, width.cutoff = 100, control = exactly), collapse = "\n")
  if (is.function(value) && !is.primitive(value) && !isNamespace(environment(value))) {
    used <- used_by(value)
    is_new <- function(name) !name %in% names(visible) || !identical(visible[[name]], used$values[[name]])
    own <- used$values[Filter(is_new, names(used$values))]
    visible[names(own)] <- own
    lines <- c(
      sprintf("library(%s)", used$packages),
      sprintf("`%s` <- %s", names(own), vapply(own, as_code, "", visible))
    )
    return(if (length(lines)) paste(c("local({", lines, text, "})"), collapse = "\n") else text)
  }
  is_plain <- is.null(value) || is.atomic(value) ||
    (is.list(value) && all(rapply(list(value), is.atomic, how = "unlist")))
  if (is_plain && identical(try(eval(str2lang(text), baseenv()), silent = TRUE), value)) {
    return(text)
  }
  if (is.list(value) && !is.object(value) && all(names(attributes(value)) == "names")) {
    items <- paste(vapply(value, as_code, "", visible), collapse = ",\n")
    return(sprintf("`names<-`(list(%s), %s)", items, as_code(names(value))))
  }
  sprintf('unserialize(jsonlite::base64_dec("%s"))', jsonlite::base64_enc(serialize(value, NULL)))
}

# The variables and the attached packages that a function takes from outside itself.
used_by <- function(fun) {
  globals <- codetools::findGlobals(fun, merge = FALSE)
  modes <- rep(c("function", "any"), lengths(globals[c("functions", "variables")]))
  wanted <- c(globals$functions, globals$variables)
  # codetools misses names in formulas, and those that are read and then assigned.
  doubtful <- setdiff(all.names(body(fun)), c(wanted, names(formals(fun))))
  modes <- c(modes, rep("any", length(doubtful)))
  wanted <- c(wanted, doubtful)
  used <- list(values = list(), packages = character())
  for (i in seq_along(wanted)) {
    home <- environment(fun)
    while (!identical(home, emptyenv()) && !exists(wanted[i], home, mode = modes[i], inherits = FALSE)) {
      home <- parent.env(home)
    }
    label <- environmentName(home)
    if (startsWith(label, "package:")) {
      used$packages <- union(used$packages, sub("package:", "", label, fixed = TRUE))
    } else if (!label %in% c("base", "R_EmptyEnv")) {
      used$values[wanted[i]] <- list(get(wanted[i], home, mode = modes[i]))
    }
  }
  used
}
