test_that("a function takes along what it uses", {
  model <- lm(y ~ x, data.frame(x = 1:3, y = c(2, 4, 6)))
  c <- 1 / 3
  even <- function(n) if (n == 0) TRUE else odd(n - 1)
  odd <- function(n) if (n == 0) FALSE else even(n - 1)
  times <- function(factor) function(x) factor * x
  steps <- list(twice = times(2), thrice = times(3))
  rule <- function(data, tac, parameters) {
    c(c, even(4), steps$twice(steps$thrice(tac)), unname(predict(model, list(x = 10))))
  }
  loaded <- new.env(parent = globalenv())
  sys.source(sbt_procedure(rule, c(gain = 0.1), state = list(a = NULL))$name, loaded)
  expect_identical(loaded$procedure(NULL, 7, NULL), rule(NULL, 7, NULL))
  expect_identical(loaded$PARAMETERS, list(gain = 0.1))
  expect_identical(loaded$STATE, list(a = NULL))
})

test_that("functions are compared, and their failures are warnings", {
  ceiling <- 13000
  rising <- function(data, tac, parameters, state) {
    list(tac = min(12000 + parameters$step * state, ceiling), state = state + 1)
  }
  failing <- function(data, tac, parameters) {
    cat("about to fail\n")
    stop("no luck")
  }
  seen <- list()
  compared <- withCallingHandlers(
    suppressMessages(sbt_compare(
      small_fit,
      procedures = list(rising = sbt_procedure(rising, list(step = 300), state = 1), "0.10" = failing),
      tests = list(poor = list(projection.recruitment.multiplier = 0.5)), replicates = 3
    )),
    sbt_warning = function(warning) {
      seen[[length(seen) + 1]] <<- warning
      invokeRestart("muffleWarning")
    }
  )
  expect_false(compared$converged)
  expect_s3_class(seen[[length(seen)]], "sbt_not_converged")
  expect_match(conditionMessage(seen[[1]]), "^0.10 under poor: .* 24 of 24 .*no luck.*\n +about to fail$")
  expect_true(file.exists(file.path(compared$path, "cases/001/first_failure/arguments.rds")))

  series <- sbt_table(compared, "replicate_series")
  expect_setequal(series$procedure, c("rising", "0.10"))
  tacs <- subset(series, procedure == "rising" & statistic == "tac" & replicate == 2 & year %% 3 == 0)
  expect_equal(tacs$value, pmin(12000 + 300 * 1:8, 13000))
})

test_that("a function gives advice on real data, by labelled years", {
  rule <- function(data, tac, parameters) list(tac = tac / 3, cpue = data$cpue["2020"])
  advice <- quietly(sbt_tac(small_data, 2026, 1000, settings = small_settings, procedure = rule))
  expect_identical(advice$summary$tac, 1000 / 3)
  expect_equal(advice$summary$terms$cpue, with(small_frames()$cpue.csv, CPUE[Year == 2020]))
})


test_that("a variable in a formula, or one that is read and then assigned, goes with a function", {
  k <- 2
  T <- 5
  fun <- function(x) {
    if (x[1] < 0) T <- 1
    T * coef(lm(x^2 ~ I(x^k)))[[2]]
  }
  again <- eval(str2lang(sbtjax:::as_code(fun)), new.env(parent = globalenv()))
  expect_equal(again(1:4), 5)
})
