\name{sbt_procedure}
\alias{sbt_procedure}
\title{An R Function as a Procedure}
\description{
Writes the function to a file, with the variables, functions and attached packages that it names.
One R process for each core then loads that file and makes the decisions.
}
\usage{
sbt_procedure(fun, parameters = list(), state = NULL, files = character(),
              name = "function")
}
\arguments{
\item{fun}{A \code{function(data, tac, parameters)}, which may have a fourth argument \code{state}.
  It returns the new TAC, or a list of \code{tac}, the next \code{state} and terms of its own.
  \file{docs/procedures.md} describes \code{data}.}
\item{parameters}{Numbers by name, which settings can change and \code{\link{sbt_tune}} can scale.}
\item{state}{The state at the first decision.}
\item{files}{Files or folders that it reads. It runs in a folder with copies of them.}
\item{name}{Its name in the results.}
}
\details{
A variable that it reaches only through \code{get}, a formula or an S3 method is not found. Name
that in the function's body. The file is kept in \code{tools::R_user_dir("sbtjax", "cache")}, which
may be emptied at any time, as each run has its own copy.
}
\value{The table \code{procedure} of the settings, as a list.}
\examples{
\dontrun{
rule <- function(data, tac, parameters) tac * parameters$step
sbt_project(fit, procedure = sbt_procedure(rule, list(step = 1.05)))
}
}
