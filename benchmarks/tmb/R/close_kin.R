# Parent-offspring and half-sibling comparisons, for both models.

# Repeated rows are summed.
read_pops <- function(folder, last_cohort, last_capture) {
  pops <- read_table(folder, c("POPs.csv", "POPs_v1.csv"))
  if (is.null(pops)) return(NULL)
  if (!is.null(pops$CaptureAge)) {
    pops[c("CaptureCov", "CaptureSwitch", "NPOPS")] <- list(pops$CaptureAge, 0, pops$NPOPs)
  }
  pops <- pops[pops$Cohort <= last_cohort & pops$CaptureYear <= last_capture, ]
  aggregate(cbind(NPOPS, Comps) ~ Cohort + CaptureYear + CaptureCov + CaptureSwitch, pops, sum)
}

# [length bin, age]: P(age | length), under a lognormal age prior fitted to the counts by bin.
age_given_length <- function(key, counts) {
  prior <- function(theta) {
    density <- dlnorm(AGES, theta[1], theta[2]) * (AGES %in% ADULT_PRIOR_AGES)
    density / sum(density)
  }
  seen <- counts > 0
  nll <- function(theta) -sum(counts[seen] / sum(counts) * log(drop(key %*% prior(theta))[seen]))
  limits <- log(range(ADULT_PRIOR_AGES))
  best <- nlminb(c(mean(limits), 0.3), nll, lower = c(limits[1], 0.05), upper = c(limits[2], 1))
  joint <- sweep(key, 2, prior(best$par), "*")
  joint / rowSums(joint)
}

# The age distribution of each row's adults at capture is `ages[row, ]`.
adult_ages <- function(pops, growth) {
  ages <- diag(length(AGES))
  row <- pmin(pops$CaptureCov, max(AGES)) + 1
  for (year in unique(pops$CaptureYear[pops$CaptureSwitch == 1])) {
    these <- pops$CaptureSwitch == 1 & pops$CaptureYear == year
    key <- age_length_key(growth, year, 1, ADULT_LENGTH_EDGES)
    counts <- tapply(pops$Comps[these], factor(pops$CaptureCov[these], seq_len(nrow(key))), sum, default = 0)
    row[these] <- nrow(ages) + pops$CaptureCov[these]
    ages <- rbind(ages, age_given_length(key, as.vector(counts)))
  }
  list(ages = ages, row = row)
}

pop_data <- function(folder, growth, years) {
  pops <- read_pops(folder, max(years) - JUVENILE_AGE, max(years))
  adults <- adult_ages(pops, growth)
  lag <- pops$CaptureYear - pops$Cohort
  used <- lag > 0 & (pops$CaptureSwitch == 1 | pops$CaptureCov > lag)
  list(
    pop_cohort = pops$Cohort[used] - years[1], pop_lag = lag[used], pop_adult = adults$row[used] - 1,
    pop_comparisons = as.numeric(pops$Comps[used]), pop_pairs = as.numeric(pops$NPOPS[used]),
    adult_ages = adults$ages
  )
}

hsp_data <- function(folder, first_year, last_cohort) {
  hsps <- read_table(folder, "HSPs.csv")
  first <- pmin(as.numeric(hsps$cohort1), as.numeric(hsps$cohort2))
  second <- pmax(as.numeric(hsps$cohort1), as.numeric(hsps$cohort2))
  used <- first >= first_year & first < second & second <= last_cohort
  list(
    hsp_first = first[used] - first_year, hsp_second = second[used] - first_year,
    hsp_comparisons = as.numeric(hsps$nC[used]), hsp_pairs = as.numeric(hsps$nK[used]),
    hsp_retention = HSP_RETENTION
  )
}
