\name{sbt_install}
\alias{sbt_install}
\alias{sbt_path}
\title{Find or Install the Command}
\description{
\code{sbt_path} looks for the command in the variable \env{SBT_JAX_COMMAND}, in this package's own
environment, on the \env{PATH}, and in the \file{.venv} of the clone, in that order.
\code{sbt_install} makes the package's own environment anew, under
\code{tools::R_user_dir("sbtjax", "data")}.
}
\usage{
sbt_path()
sbt_install(source = NULL, python = NULL, extras = character())
}
\arguments{
\item{source}{A clone of sbt-jax, a wheel, or an address that pip takes. By default, the clone from
  which \code{remotes::install_local} installed this package.}
\item{python}{Python 3.11 or later; by default, the first such on the \env{PATH}.}
\item{extras}{\code{"cluster"} for Dask, or \code{"cuda"} for a GPU.}
}
\value{The path of the command.}
