# The Cape Town Procedure's adult model, and the two signals that the rule takes from it.

ADULT_FIRST_YEAR <- 2002
ADULT_AGES <- 6:30
ADULT_CONSTANTS <- list(
  sigma_r = 0.25, rho = 0.5, sigma_chi = 0.15, z_min = 0.05, z_max = 0.4, z_oldest = 0.5,
  chi_init_mean = -1.38, chi_init_sd = 0.2, hsp_q = 1,
  senescence = pmax(ADULT_AGES - 25, 0) / (max(ADULT_AGES) - 25)
)
COHORT_LAG <- 5
REFERENCE_YEARS <- 2003:2014
REBUILDING_TARGET <- 1.5
TREND_YEARS <- 3

# Rows are spread over ages, then summed by the two things that their probability depends on.
adult_pop_data <- function(folder, growth, year) {
  pops <- read_pops(folder, year - COHORT_LAG, year - 1)
  adults <- adult_ages(pops, growth)
  share <- adults$ages[adults$row, , drop = FALSE]
  lag <- pops$CaptureYear - pops$Cohort
  age_at_birth <- outer(-lag, AGES, "+")
  used <- share > 0 & age_at_birth >= min(ADULT_AGES) & lag > 0 & pops$Cohort >= ADULT_FIRST_YEAR
  summed <- aggregate(
    list(pop_comparisons = (pops$Comps * share)[used], pop_pairs = (pops$NPOPS * share)[used]),
    list(
      pop_cohort = pops$Cohort[row(share)[used]] - ADULT_FIRST_YEAR,
      pop_age = age_at_birth[used] - min(ADULT_AGES)
    ),
    sum
  )
  as.list(summed)
}

# What a decision in `year` can see.
adult_data <- function(folder, year, output_at_age = NULL) {
  stopifnot("the decision must follow the reference years" = year > max(REFERENCE_YEARS))
  growth <- read_growth(folder)
  if (is.null(output_at_age)) output_at_age <- reproductive_output(growth, growth$last_year, FIXED_SCALARS[["psi"]])
  stopifnot("output_at_age needs one value for each age" = length(output_at_age) == length(AGES))
  c(
    ADULT_CONSTANTS, list(phi = output_at_age[ADULT_AGES + 1]),
    adult_pop_data(folder, growth, year), hsp_data(folder, ADULT_FIRST_YEAR, year - COHORT_LAG)
  )
}

tape_adult_model <- function(data, year) {
  n_year <- year - ADULT_FIRST_YEAR
  start <- list(
    log_mean_recruits = log(1e6), chi_init = data$chi_init_mean, xi = numeric(n_year), zeta = numeric(n_year - 1)
  )
  TMB::MakeADFun(data, start, DLL = "adult_model", silent = TRUE)
}

adult_signals <- function(tro) {
  recent <- tail(tro, TREND_YEARS)
  reference <- mean(tro[REFERENCE_YEARS - ADULT_FIRST_YEAR + 1])
  time <- seq_along(recent)
  list(eta = mean(recent) / (REBUILDING_TARGET * reference) - 1, tro_slope = cov(time, log(recent)) / var(time))
}
