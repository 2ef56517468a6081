# The tests keep out of the user's own cache and record of trusted code.
Sys.setenv(R_USER_CACHE_DIR = tempfile("cache"), XDG_STATE_HOME = tempfile("state"))

quietly <- function(code) suppressMessages(suppressWarnings(code, "sbt_warning"))

# The Python tests hand over the small stock's runs, which they have made already.
made <- function(name, make) {
  given <- Sys.getenv(paste0("SBT_JAX_SMALL_", name))
  if (nzchar(given)) given else quietly(make)
}
delayedAssign("small_data", made("DATA", sbt_example(small = TRUE, seed = 0)))
delayedAssign("small_settings", file.path(small_data, "settings.toml"))
delayedAssign("small_fit", sbt_run(made("FIT", sbt_fit(small_data, settings = small_settings))))
delayedAssign("small_posterior", sbt_run(made("POSTERIOR", sbt_sample(
  small_fit,
  settings = list(sample = list(chains = 2, warmup = 100, draws = 200))
))))

small_frames <- function() {
  files <- list.files(small_data, "\\.csv$")
  sapply(files, function(file) read.csv(file.path(small_data, file), check.names = FALSE), simplify = FALSE)
}
