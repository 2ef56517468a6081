test_that("arrays keep their labels and the order of their axes", {
  stock <- sbt_arrays(small_fit, "stock")
  expect_named(dimnames(stock$numbers), c("year", "age"))
  expect_true("LL1" %in% dimnames(stock$selectivity)$curve)
  expect_equal(stock$numbers["2020", "0"], stock$recruits[["2020"]])
  expect_equal(stock$relative_tro[["2020"]], small_fit$summary$relative_tro[["2020"]]$estimate)
  expect_error(sbt_arrays(small_fit, "stock", "TRO"), "Choose from: .*tro")
})

test_that("a table is typed, and a damaged one is refused", {
  table <- sbt_table(small_fit, "fit_indices")
  expect_type(table$year, "integer")
  expect_equal(subset(table, source == "cpue")$year, small_frames()$cpue.csv$Year)
  copy <- tempfile()
  dir.create(copy)
  file.copy(file.path(small_fit$path, c("summary.json", "run.json")), copy)
  writeLines("year\n1", file.path(copy, "fit_indices.csv"))
  expect_error(sbt_table(copy, "fit_indices"), "damaged", class = "sbt_input_error")
  expect_error(sbt_table(copy, "fits"), "Choose from")
  expect_error(sbt_run(tempfile()), "not a finished run")
})

test_that("posterior and loo take the draws", {
  skip_if_not_installed("posterior")
  skip_if_not_installed("loo")
  draws <- sbt_draws(small_posterior)
  expect_equal(dim(draws)[1:2], c(200, 2))
  tro <- posterior::extract_variable_matrix(draws, "relative_tro[2020]")
  expect_equal(median(tro), small_posterior$summary$relative_tro[["2020"]]$estimate)
  # R-hat is the command's own only if chains and iterations are the right way round.
  sampler <- sbt_table(small_posterior, "sampler")
  b0 <- posterior::extract_variable_matrix(draws, "B0")
  expect_equal(posterior::rhat(b0), sampler$rhat[sampler[[1]] == "B0"], tolerance = 1e-3)
  field <- sbt_arrays(small_posterior, "posterior", "selectivity.LL1")[[1]]
  name <- sprintf("selectivity.LL1[%s,%s]", dimnames(field)[[3]][2], dimnames(field)[[4]][3])
  expect_equal(c(draws[7, 2, name]), field[2, 7, 2, 3])

  log_lik <- sbt_log_lik(small_posterior, "cpue")
  found <- suppressWarnings(loo::loo(log_lik, r_eff = loo::relative_eff(exp(log_lik))))
  expect_equal(nrow(found$pointwise), nrow(small_frames()$cpue.csv))
  expect_lt(found$estimates["elpd_loo", 1], sum(log(apply(exp(log_lik), 3, mean))))
})
