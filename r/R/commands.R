# A function for each command. `...` takes its other options, as `overwrite = TRUE`.

into_run <- function(command, ..., out, settings = NULL) {
  sbt_command(command, ..., out = out, settings = settings)
  sbt_run(out)
}

sbt_example <- function(out = tempfile("example"), ...) {
  sbt_command("example", out = out, ...)
  normalizePath(out)
}

sbt_studies <- function() sbt_command("studies")

sbt_demo <- function(out = tempfile("demo"), ...) sbt_command("demo", out = out, ...)

sbt_check <- function(data, settings = NULL, against = NULL) {
  data <- as_folder(data)
  against <- as_folder(against)
  sbt_command("check", data, against = against, settings = settings)
}

sbt_evaluate <- function(data, parameters, settings = NULL, ...) {
  data <- as_folder(data)
  if (inherits(parameters, "sbt_run")) {
    parameters <- file.path(parameters$path, "parameters.json")
  } else if (is.list(parameters)) {
    file <- tempfile(fileext = ".json")
    on.exit(unlink(file), add = TRUE)
    writeLines(as_json(parameters), file)
    parameters <- file
  }
  sbt_command("evaluate", data, parameters = parameters, ..., settings = settings)
}

sbt_fit <- function(data, out = tempfile("fit"), settings = NULL, ...) {
  data <- as_folder(data)
  into_run("fit", data, ..., out = out, settings = settings)
}

sbt_grid <- function(data, out = tempfile("grid"), settings = NULL, ...) {
  data <- as_folder(data)
  into_run("grid", data, ..., out = out, settings = settings)
}

sbt_reweight <- function(run, out = tempfile("grid"), settings = NULL, ...) {
  into_run("reweight", run, ..., out = out, settings = settings)
}

sbt_sample <- function(run, out = tempfile("sample"), settings = NULL, ...) {
  into_run("sample", run, ..., out = out, settings = settings)
}

sbt_diagnose <- function(run, out = file.path(sbt_run(run)$path, "diagnostics"), settings = NULL, ...) {
  into_run("diagnose", run, ..., out = out, settings = settings)
}

sbt_compare_models <- function(runs, out = tempfile("models"), ...) {
  into_run("compare-models", unlist(as_layers(unnamed(runs))), ..., out = out)
}

sbt_tac <- function(data, year, current_tac, out = tempfile("tac"), settings = NULL, procedure = NULL, ...) {
  data <- as_folder(data)
  settings <- list(settings, as_procedure(procedure))
  into_run("tac", data, year = year, current_tac = current_tac, ..., out = out, settings = settings)
}

sbt_project <- function(run, out = tempfile("project"), settings = NULL, procedure = NULL, ...) {
  into_run("project", run, ..., out = out, settings = list(settings, as_procedure(procedure)))
}

sbt_tune <- function(run, out = tempfile("tune"), settings = NULL, procedure = NULL, ...) {
  into_run("tune", run, ..., out = out, settings = list(settings, as_procedure(procedure)))
}

sbt_design <- function(run, out = tempfile("design"), settings = NULL, procedure = NULL, overrides = NULL, ...) {
  settings <- list(settings, as_procedure(procedure))
  into_run("design", run, set = as_last(overrides), ..., out = out, settings = settings)
}

sbt_compare <- function(run, out = tempfile("compare"), settings = NULL, procedures = NULL, tests = NULL,
                        overrides = NULL, ...) {
  into_run(
    "compare", run,
    procedure = as_choices(procedures, as_procedure), test = as_choices(tests, identity),
    set = as_last(overrides), ..., out = out, settings = settings
  )
}

sbt_monitoring <- function(run, out = tempfile("monitoring"), settings = NULL, plans, procedure = NULL,
                           retune = TRUE, overrides = NULL, ...) {
  into_run(
    "monitoring", run,
    plan = as_choices(plans, identity), no_retune = !retune, set = as_last(overrides), ...,
    out = out, settings = list(settings, as_procedure(procedure))
  )
}

sbt_exceptional <- function(run, data, out = tempfile("exceptional"), ...) {
  data <- as_folder(data)
  into_run("exceptional", run, data, ..., out = out)
}

sbt_replicate_data <- function(run, out = tempfile("replicate"), replicate = 0) {
  normalizePath(sbt_command("replicate-data", run, out = out, replicate = replicate)$folder)
}

sbt_report <- function(runs, out = NULL) {
  sbt_command("report", unlist(as_layers(unnamed(runs))), out = out)$report
}

as_last <- function(overrides) if (length(overrides)) as_json(as_layers(overrides))

unnamed <- function(runs) if (inherits(runs, "sbt_run")) runs else unname(runs)

# Each procedure, test or plan as NAME, or as LABEL=its settings.
as_choices <- function(choices, as_settings) {
  if (inherits(choices, "sbt_run") || is.function(choices)) choices <- list(choices)
  labels <- if (is.null(names(choices))) character(length(choices)) else names(choices)
  one <- function(label, choice) {
    if (inherits(choice, "sbt_run")) choice <- choice$path
    is_name <- is.character(choice) && length(choice) == 1 && is.null(names(choice))
    if (grepl("[=/{]", label) || !(nzchar(label) || is_name)) {
      refuse("sbt_input_error", "Each function or list among the choices needs a name, without =, / or {.")
    }
    own <- if (is_name) path.expand(choice) else as_json(c(list(), as_layers(as_settings(choice))))
    if (nzchar(label)) paste0(label, "=", own) else own
  }
  unlist(Map(one, labels, choices), use.names = FALSE)
}
