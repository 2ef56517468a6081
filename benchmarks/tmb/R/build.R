# Compiles a copy of a template in `build`, unless an identical one is compiled there already.
load_template <- function(name, home, build) {
  dir.create(build, recursive = TRUE, showWarnings = FALSE)
  source <- normalizePath(file.path(home, paste0(name, ".cpp")))
  previous <- setwd(build)
  on.exit(setwd(previous))
  copy <- basename(source)
  library <- TMB::dynlib(name)
  if (!file.exists(library) || !identical(unname(tools::md5sum(source)), unname(tools::md5sum(copy)))) {
    unlink(c(library, paste0(name, ".o")))
    file.copy(source, copy, overwrite = TRUE)
    TMB::compile(copy, flags = "-O2", framework = "TMBad")
  }
  dyn.load(normalizePath(library))
}
