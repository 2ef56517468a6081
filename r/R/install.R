# Finding the command, and installing it into an environment of its own.

sbt_path <- function() {
  chosen <- Sys.getenv("SBT_JAX_COMMAND")
  if (nzchar(chosen) && !file.exists(chosen)) {
    refuse("sbt_not_installed", paste0("SBT_JAX_COMMAND names ", chosen, ", which does not exist."))
  }
  places <- c(
    chosen, within_environment(own_environment(), "sbt-jax"), Sys.which("sbt-jax"),
    within_environment(file.path(own_source(), ".venv"), "sbt-jax")
  )
  found <- places[file.exists(places)]
  if (length(found)) {
    return(unname(found[1]))
  }
  if (interactive() && length(own_source()) && isTRUE(utils::askYesNo("Install the command sbt-jax?"))) {
    return(sbt_install())
  }
  refuse(
    "sbt_not_installed",
    "The command sbt-jax was not found. Run sbt_install(), or name it in SBT_JAX_COMMAND."
  )
}

sbt_install <- function(source = NULL, python = NULL, extras = character()) {
  source <- if (is.null(source)) own_source() else path.expand(source)
  if (!length(source) || !(file.exists(source) || grepl("://", source, fixed = TRUE))) {
    refuse("sbt_not_installed", "Give `source`: the folder of your clone of sbt-jax, or a wheel.")
  }
  step <- function(program, ...) {
    done <- processx::run(
      program, c(...),
      env = child_environment(), error_on_status = FALSE, stderr_to_stdout = TRUE
    )
    if (done$status != 0) {
      refuse("sbt_not_installed", c("sbt-jax could not be installed:", last_lines(done$stdout)))
    }
  }
  wanted <- if (length(extras)) paste0("[", paste(extras, collapse = ","), "]") else ""
  requirement <- if (file.exists(source)) {
    paste0(normalizePath(source), wanted)
  } else {
    paste0("sbt-jax", wanted, " @ ", source)
  }
  quickest <- file.path(source, "scripts", "fastest.txt")
  python <- suitable_python(python)
  message("Installing sbt-jax into ", own_environment(), ". That takes a minute or two.")
  step(python, "-m", "venv", "--clear", own_environment())
  step(
    within_environment(own_environment(), "python"), "-m", "pip", "install", "--quiet",
    if (file.exists(quickest)) c("--constraint", quickest), requirement
  )
  invisible(within_environment(own_environment(), "sbt-jax"))
}

own_environment <- function() file.path(tools::R_user_dir("sbtjax", "data"), "environment")

within_environment <- function(folder, program) {
  if (.Platform$OS.type == "windows") {
    file.path(folder, "Scripts", paste0(program, ".exe"))
  } else {
    file.path(folder, "bin", program)
  }
}

# The clone that this package was installed from, as the package remotes records it.
own_source <- function() {
  clone <- dirname(as.character(utils::packageDescription("sbtjax")$RemoteUrl))
  clone[file.exists(file.path(clone, "pyproject.toml"))]
}

suitable_python <- function(python) {
  names <- if (is.null(python)) c("python3", "python", paste0("python3.", 20:11)) else python
  for (path in Filter(nzchar, Sys.which(names))) {
    test <- c("-c", "import sys, ensurepip; sys.exit(sys.version_info < (3, 11))")
    if (processx::run(path, test, env = child_environment(), error_on_status = FALSE)$status == 0) {
      return(path)
    }
  }
  refuse("sbt_not_installed", "sbt-jax needs Python 3.11 or later, with venv. Name one in `python`.")
}
