# The TMB peer: a speed baseline for sbt-jax, and a check written apart from its code.
#
#   Rscript run.R request.json result.json
#
# Needs TMB, RcppEigen and jsonlite. Every request has `job`, and `build`, a folder for the
# compiled templates. By job, it also has:
#   evaluate  data (a CCSBT folder), parameters (a parameter file), troll
#   timer     data, parameters, call (gradient, value_and_gradient or hessian), repeats in each turn
#   fit       data, start (a parameter file), fixed (such as h, psi, m0, m10)
#   laplace   data (the small simulated stock), start (a parameter file), estimated (sigma_r, curves)
#   adult     data (folders), years (of decisions), optionally output_at_age (ages 0 to 30)
# R/jobs.R shows what each returns.

arguments <- commandArgs(trailingOnly = TRUE)
if (length(arguments) != 2) stop("Usage: Rscript run.R request.json result.json", call. = FALSE)

# Rscript writes a space in the script's path as "~+~".
script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
home <- dirname(gsub("~+~", " ", script, fixed = TRUE))
for (path in list.files(file.path(home, "R"), "[.]R$", full.names = TRUE)) source(path)

request <- jsonlite::fromJSON(arguments[1])
if (!isTRUE(request$job %in% names(JOBS))) stop("`job` must be one of ", toString(names(JOBS)), call. = FALSE)
if (is.null(request$build)) stop("`build` must name a folder for the compiled templates", call. = FALSE)

job <- JOBS[[request$job]]
invisible(loadNamespace("TMB")) # now, so that no timing pays for it
load_template(job$template, home, request$build)
write_result(job$run(request), arguments[2])
