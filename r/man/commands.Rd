\name{commands}
\alias{commands}
\alias{sbtjax}
\alias{sbt_example}
\alias{sbt_studies}
\alias{sbt_demo}
\alias{sbt_check}
\alias{sbt_evaluate}
\alias{sbt_fit}
\alias{sbt_grid}
\alias{sbt_reweight}
\alias{sbt_sample}
\alias{sbt_diagnose}
\alias{sbt_compare_models}
\alias{sbt_tac}
\alias{sbt_project}
\alias{sbt_tune}
\alias{sbt_design}
\alias{sbt_compare}
\alias{sbt_monitoring}
\alias{sbt_exceptional}
\alias{sbt_replicate_data}
\alias{sbt_report}
\alias{sbt_command}
\title{The Commands of sbt-jax}
\description{
Each function runs the command of its name. The manual in the folder \file{docs} of sbt-jax
describes the commands, their settings and their results.
}
\usage{
sbt_example(out = tempfile("example"), ...)
sbt_studies()
sbt_demo(out = tempfile("demo"), ...)
sbt_check(data, settings = NULL, against = NULL)
sbt_evaluate(data, parameters, settings = NULL, ...)
sbt_fit(data, out = tempfile("fit"), settings = NULL, ...)
sbt_grid(data, out = tempfile("grid"), settings = NULL, ...)
sbt_reweight(run, out = tempfile("grid"), settings = NULL, ...)
sbt_sample(run, out = tempfile("sample"), settings = NULL, ...)
sbt_diagnose(run, out = file.path(sbt_run(run)$path, "diagnostics"),
             settings = NULL, ...)
sbt_compare_models(runs, out = tempfile("models"), ...)
sbt_tac(data, year, current_tac, out = tempfile("tac"), settings = NULL,
        procedure = NULL, ...)
sbt_project(run, out = tempfile("project"), settings = NULL, procedure = NULL, ...)
sbt_tune(run, out = tempfile("tune"), settings = NULL, procedure = NULL, ...)
sbt_design(run, out = tempfile("design"), settings = NULL, procedure = NULL,
           overrides = NULL, ...)
sbt_compare(run, out = tempfile("compare"), settings = NULL, procedures = NULL,
            tests = NULL, overrides = NULL, ...)
sbt_monitoring(run, out = tempfile("monitoring"), settings = NULL, plans,
               procedure = NULL, retune = TRUE, overrides = NULL, ...)
sbt_exceptional(run, data, out = tempfile("exceptional"), ...)
sbt_replicate_data(run, out = tempfile("replicate"), replicate = 0)
sbt_report(runs, out = NULL)
sbt_command(command, ..., settings = NULL)
}
\arguments{
\item{data, against}{A folder of inputs, or a list of data frames that are named as its files are.
  If a folder comes first in that list, the data frames replace those CSV files in a copy of it.}
\item{run, runs}{A run or its folder; a list of these.}
\item{out}{The folder to write; for a report, the file. A temporary one is lost when R ends.}
\item{settings}{A named list such as \code{list(grid = list(draws = 500))}, in which names may be
  dotted; a TOML or control file; the name of a study; or an unnamed list of these, in which later
  ones win.}
\item{overrides}{Settings that come after those of each procedure, test and plan.}
\item{procedure}{An R function, or the result of \code{\link{sbt_procedure}}; \code{"cape-town"},
  \code{"constant"} or \code{"control-file"}; a Python, R or TOML file; or the table
  \code{procedure} as a list, such as \code{list(command = "./mine")}.}
\item{procedures}{A list of these. Its names are their labels.}
\item{tests, plans}{Studies or settings files; or a named list of settings. A test may be a run.}
\item{parameters}{A fit, a parameter file, or the content of one as a list.}
\item{year, current_tac}{The year of the decision, and the TAC in force in tonnes.}
\item{retune}{Whether the procedure is designed anew for each plan.}
\item{replicate}{Its number, counted from 0.}
\item{command}{The name of any command.}
\item{...}{The command's other options, with \code{_} for \code{-}: \code{replicates = 200},
  \code{catch = 20000}, \code{seed = 1}, \code{overwrite = TRUE}, \code{trust_code = TRUE}.}
}
\value{
A command that writes a run gives an \code{\link{sbt_run}}. \code{sbt_example},
\code{sbt_replicate_data} and \code{sbt_report} give a path. The others give a list.
}
\section{Conditions}{
Progress comes as messages. Each warning has the class \code{sbt_warning}. A result that has not
converged is returned, with a warning of class \code{sbt_not_converged}. Every error has the class
\code{sbt_error}; bad input also has \code{sbt_input_error}, and lists its \code{problems}.
An interrupted run continues when the call is repeated with the same \code{out}.
}
\examples{
\dontrun{
data <- sbt_example(small = TRUE)
fit <- sbt_fit(data, settings = list(file.path(data, "settings.toml"), list(parameters.h = 0.8)))
future <- sbt_project(fit, catch = 10000, replicates = 200)
sbt_table(future, "performance")
}
}
