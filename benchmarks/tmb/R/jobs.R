# The jobs that run.R offers. Reading and preparing data are never timed.

# Sys.time resolves microseconds, where system.time stops at milliseconds.
seconds <- function(work) {
  start <- Sys.time()
  force(work)
  as.numeric(Sys.time() - start, units = "secs")
}

# Every call gets a new point: TMBad skips the forward sweep at the one it saw last.
median_seconds <- function(call, par, repeats) {
  median(vapply(seq_len(repeats), function(i) {
    point <- par + runif(length(par), -1e-8, 1e-8)
    seconds(call(point))
  }, numeric(1)))
}

max_gradient <- function(obj, par) max(abs(obj$gr(par)))

NLMINB_CONTROL <- list(eval.max = 1000, iter.max = 1000)

evaluate_job <- function(request) {
  inputs <- operating_inputs(request$data, isTRUE(request$troll))
  parameters <- read_parameters(request$parameters, inputs)
  obj <- tape_operating_model(inputs, parameters)
  report <- obj$report(obj$par)
  list(
    objective = as.vector(obj$fn(obj$par)),
    components = named_components(report, inputs),
    gradient = named_gradient(obj, inputs),
    tro = report$tro, natural_mortality = report$M, output_last_year = report$phi[length(inputs$years), ],
    numbers_last_year = report$n, recruitment_deviations = report$deviations
  )
}

# Takes turns with other processes, as ../../turns.py describes.
timer_job <- function(request) {
  inputs <- operating_inputs(request$data, FALSE)
  obj <- tape_operating_model(inputs, read_parameters(request$parameters, inputs))
  value_and_gradient <- function(par) list(obj$fn(par), obj$gr(par))
  call <- list(gradient = obj$gr, value_and_gradient = value_and_gradient, hessian = obj$he)[[request$call]]
  # obj$he would otherwise tape the gradient inside its first timed call.
  if (request$call == "hessian") obj$env$retape_adgrad()
  answer <- function(value) {
    cat(sprintf("answer %.9f\n", value))
    flush(stdout())
  }
  asked <- file("stdin", "r")
  answer(0)
  while (length(readLines(asked, 1))) answer(median_seconds(call, obj$par, request$repeats))
  list()
}

# The CCSBT's recipe: nlminb with exact Hessians, restarted until the gradient is small.
fit_job <- function(request) {
  inputs <- operating_inputs(request$data, isTRUE(request$troll))
  parameters <- read_parameters(request$start, inputs, request$fixed)
  iterations <- 0
  hessians <- 0
  hessian <- function(par) {
    hessians <<- hessians + 1
    obj$he(par)
  }
  elapsed <- seconds({
    obj <- tape_operating_model(inputs, parameters)
    fit <- list(par = obj$par)
    for (attempt in 1:3) {
      fit <- nlminb(fit$par, obj$fn, obj$gr, hessian, control = NLMINB_CONTROL)
      iterations <- iterations + fit$iterations
      if (max_gradient(obj, fit$par) < 1e-4) break
    }
  })
  list(
    objective = fit$objective, max_gradient = max_gradient(obj, fit$par),
    iterations = iterations, hessians = hessians, seconds = elapsed
  )
}

# The Laplace approximation on the small stock: at the file's scalars, and at its own optimum.
laplace_job <- function(request) {
  use_small_stock()
  inputs <- operating_inputs(request$data, FALSE)
  parameters <- read_parameters(request$start, inputs)
  elapsed <- seconds({
    obj <- tape_operating_model(inputs, parameters, request$estimated)
    at_start <- list(value = as.vector(obj$fn(obj$par)), gradient = as.vector(obj$gr(obj$par)))
    fit <- nlminb(obj$par, obj$fn, obj$gr, control = NLMINB_CONTROL)
    hessian <- optimHess(fit$par, obj$fn, obj$gr)
  })
  c(at_start, list(
    names = names(obj$par), objective = fit$objective, estimates = unname(fit$par),
    hessian = unname(hessian), seconds = elapsed
  ))
}

# [folder][year]
adult_job <- function(request) {
  lapply(request$data, function(folder) {
    lapply(request$years, function(year) {
      data <- adult_data(folder, year, request$output_at_age)
      elapsed <- seconds({
        obj <- tape_adult_model(data, year)
        fit <- nlminb(obj$par, obj$fn, obj$gr, control = NLMINB_CONTROL)
      })
      if (!is.finite(fit$objective)) {
        stop("No finite fit for ", year, " in ", folder, ": is output_at_age 0 at a known parent's age?", call. = FALSE)
      }
      c(adult_signals(obj$report(fit$par)$tro), max_gradient = max_gradient(obj, fit$par), seconds = elapsed)
    })
  })
}

JOBS <- list(
  evaluate = list(template = "operating_model", run = evaluate_job),
  timer = list(template = "operating_model", run = timer_job),
  fit = list(template = "operating_model", run = fit_job),
  laplace = list(template = "operating_model", run = laplace_job),
  adult = list(template = "adult_model", run = adult_job)
)
