# The defaults for southern bluefin tuna.

AGES <- 0:30
MORTALITY_AGES <- c(1, 4, 10, 25)
m4_reach <- function() diff(MORTALITY_AGES[2:3]) / diff(MORTALITY_AGES[c(1, 3)])

FLEETS <- data.frame(
  row.names = c("LL1", "LL2", "LL3", "LL4", "Indonesia", "Australia"),
  season = c(2, 2, 1, 1, 1, 1),
  direct = c(FALSE, FALSE, FALSE, TRUE, FALSE, FALSE),
  # Length-weight coefficients; the "large" pair applies above LARGE_LENGTH.
  a = c(1.15 * 2.942e-6, 3.13088e-5, rep(1.5577e-5, 3), 3.13088e-5),
  b = c(3.3438, 2.9058, rep(3.0214, 3), 2.9058),
  a_large = c(1.15 * 2.942e-6, 3.13088e-5, rep(1.15 * 1.8241e-7, 3), 3.13088e-5),
  b_large = c(3.3438, 2.9058, rep(3.9056, 3), 2.9058)
)
LARGE_LENGTH <- 130
FISHERY_CODE <- c(LL1 = 1, LL2 = 2, LL3 = 3, LL4 = 4, Indonesia = 5, Australia = 6, CPUE = 7)

CURVES <- data.frame(
  row.names = c("LL1", "LL2", "LL3", "Indonesia", "Australia", "CPUE"),
  season = c(2, 2, 1, 1, 1, 2),
  min_age = c(2, 2, 2, 6, 0, 4),
  max_age = c(17, 9, 17, 25, 7, 17),
  flat_top = c(TRUE, FALSE, TRUE, TRUE, FALSE, TRUE),
  rho_year = c(0.7, 0.7, 0.5, 0.6, 0.5, 0.9),
  rho_age = c(0.9, 0.5, 0.5, 0.95, 0.5, 0.9),
  sigma = c(0.31, 0.5, 0.75, 0.2, 1.13, 0.1),
  first_bin = c(1, 1, 1, 1, 1, 6)
)
BLOCK_YEARS <- list(
  LL1 = c(1952, seq(1957, 2001, 4), 2006, 2007, seq(2008, 2023, 3)),
  LL2 = c(1969, 2001, seq(2005, 2023, 3)),
  LL3 = c(1954, 1961, 1965, 1969:1971, 2005:2007),
  Indonesia = c(1976, 1997, 1999, seq(2002, 2012, 2), 2013:2021),
  Australia = c(1952, seq(1969, 1997, 4), 1998:2025),
  CPUE = c(seq(1969, 2001, 4), 2006, 2007, seq(2008, 2020, 3))
)

LENGTH_EDGES <- seq(86, 178, 4)
ADULT_LENGTH_EDGES <- seq(135, 200, 5)
ADULT_PRIOR_AGES <- 5:30
JUVENILE_AGE <- 3
HSP_RETENTION <- 0.6840729
TAG_OVERDISPERSION <- 1.82
CPUE_MIN_AGE <- 4
CPUE_AGES <- 5:17
AERIAL_SELECTIVITY <- replace(0 * AGES, 1 + 2:4, c(0.5, 1, 1))
RHO_FIRST_YEAR <- 1965

SIGMA_R <- 0.6
FIXED_SCALARS <- c(
  h = 0.72, psi = 1.75, m0 = 0.4, m10 = 0.085, cpue_sigma = 0.2, cpue_omega = 1,
  cpue_creep = 0.005, aerial_tau = 0.3, troll_tau = 0.369, hsp_q = 1, gt_q = 1, tag_mixing = 1
)
