# The settings of the small simulated stock, which take the place of those in settings.R.
use_small_stock <- function() {
  AGES <<- 0:15
  FLEETS <<- FLEETS[c("LL1", "LL4", "Indonesia", "Australia"), ]
  CURVES <<- CURVES[c("LL1", "Indonesia", "Australia", "CPUE"), ]
  CURVES$min_age <<- c(2, 5, 1, 4)
  CURVES$max_age <<- c(9, 12, 5, 9)
  CURVES["Australia", "sigma"] <<- 0.5
  BLOCK_YEARS <<- list(
    LL1 = c(1990, 2005, 2015), Indonesia = c(1995, 2010), Australia = c(1990, 2005, 2018), CPUE = c(1994, 2010)
  )
  MORTALITY_AGES <<- c(1, 3, 6, 12)
  ADULT_PRIOR_AGES <<- 5:15
  CPUE_AGES <<- 5:9
  AERIAL_SELECTIVITY <<- AERIAL_SELECTIVITY[seq_along(AGES)]
  RHO_FIRST_YEAR <<- 1990
}
