\name{results}
\alias{sbt_run}
\alias{sbt_table}
\alias{sbt_arrays}
\alias{sbt_draws}
\alias{sbt_log_lik}
\title{The Results of a Run}
\description{These read a run folder, and do not need the command. Print a run to see what it has.}
\usage{
sbt_run(run)
sbt_table(run, name)
sbt_arrays(run, name, variables = NULL, group = NULL)
sbt_draws(run, variables = NULL, cell = NULL)
sbt_log_lik(run, sources = NULL, cell = NULL)
}
\arguments{
\item{run}{A run, or its folder.}
\item{name}{One of its CSV or NetCDF files, with or without the suffix.}
\item{variables, sources}{The arrays or data sources to read; by default, all.}
\item{group}{A group of the NetCDF file; by default, its first.}
\item{cell}{A cell of a grid, for its own chains. Without it, the draws of a grid are a shuffled
  sample of the whole, from which R-hat means nothing.}
}
\value{
\code{sbt_run} gives a list of \code{path}, \code{kind}, \code{converged} and \code{summary}.
\code{sbt_table} gives a data frame, and \code{sbt_arrays} a list of arrays with named dimnames.
\code{sbt_draws} gives a \code{draws_array} of the package \pkg{posterior}, with names such as
\code{tro[2020]}. \code{sbt_log_lik} gives the array of iteration, chain and observation that the
package \pkg{loo} takes.
}
\examples{
\dontrun{
run <- sbt_run("runs/posterior")
posterior::summarise_draws(sbt_draws(run, c("B0", "m4")))
log_lik <- sbt_log_lik(run, "cpue")
loo::loo(log_lik, r_eff = loo::relative_eff(exp(log_lik)))
}
}
