test_that("every command has a function", {
  help <- strsplit(processx::run(sbt_path(), "--help")$stdout, "\n")[[1]]
  listed <- grep("^  \\S", help[-seq_len(match("Commands:", help))], value = TRUE)
  functions <- paste0("sbt_", gsub("-", "_", sub("^  (\\S+).*", "\\1", listed)))
  expect_gt(length(functions), 15)
  expect_equal(setdiff(functions, getNamespaceExports("sbtjax")), character())
})

test_that("data frames and lists give the fit that the files give", {
  # `exclude` is a list of one, and the year is a double.
  settings <- list(small_settings, list(exclude = "troll", projection.final_year = 2040))
  fit <- quietly(sbt_fit(small_frames(), settings = settings))
  expect_true(fit$converged)
  expect_equal(fit$summary$objective, small_fit$summary$objective, tolerance = 1e-10)
  expect_match(readLines(file.path(fit$path, "settings.toml")), "final_year = 2040$", all = FALSE)
  expect_output(print(fit), "For sbt_arrays\\(\\):.* stock")
})

test_that("a data frame replaces one file of a folder, which keeps its label", {
  cpue <- subset(small_frames()$cpue.csv, Year != 2020)
  folder <- as_folder(list(small_data, cpue = cpue), environment())
  expect_setequal(list.files(folder), list.files(small_data))
  expect_equal(read.csv(file.path(folder, "cpue.csv")), cpue, ignore_attr = TRUE)
  expect_identical(readLines(file.path(folder, "README.txt")), readLines(file.path(small_data, "README.txt")))
  expect_error(sbt_check(list(small_data, cpu = cpue)), "no cpu.csv to replace", class = "sbt_input_error")
})

test_that("bad input is an error that lists every problem", {
  frames <- small_frames()
  frames$catch.csv[2:3, "LL1"] <- -5
  error <- expect_error(sbt_check(frames, small_settings), class = "sbt_input_error")
  expect_length(error$problems, 2)
  expect_match(error$problems, "^catch.csv, row [34], column LL1")
  expect_error(sbt_check(small_data, list(last_yeer = 2020)), "Did you mean 'last_year'")
  expect_error(sbt_check(small_data, list(last_year = 2020, 5)), "needs a name")
  expect_error(sbt_check(frames$catch.csv), "a list of data frames")
})

test_that("a command that is not there is said to be missing", {
  before <- Sys.getenv("SBT_JAX_COMMAND")
  on.exit(Sys.setenv(SBT_JAX_COMMAND = before))
  Sys.setenv(SBT_JAX_COMMAND = tempfile())
  expect_error(sbt_studies(), class = "sbt_not_installed")
  expect_error(sbt_install(tempfile()), "Give `source`")
})

test_that("Python gets the user's libraries, and not those that R adds", {
  skip_on_os(c("windows", "mac"))
  seen <- processx::run(
    file.path(R.home("bin"), "Rscript"), c("-e", "cat(sbtjax:::own_library_path())"),
    env = replace(sbtjax:::child_environment(), "LD_LIBRARY_PATH", "/my/libraries")
  )
  expect_equal(seen$stdout, "/my/libraries")
})
