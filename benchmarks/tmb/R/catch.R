# Catches under case 1 for LL1 and the surface fishery, and direct removals.

# [year, fleet], in tonnes.
catch_tonnes <- function(folder, years) {
  reported <- read_required(folder, "catch.csv")
  unaccounted <- read_table(folder, "catch_UA.csv")
  scenarios <- list(
    LL1 = read_table(folder, "scenarios_LL1.csv"),
    Australia = read_table(folder, "scenarios_surface.csv")
  )
  sapply(rownames(FLEETS), function(fleet) {
    by_year(reported, fleet, years, 0) * by_year(scenarios[[fleet]], "case1", years, 1) +
      by_year(unaccounted, fleet, years, 0)
  })
}

# Proportions at age from 2 cm bins that are named by their upper edges.
slice_cohorts <- function(frequency, mu) {
  cuts <- c(0, (head(mu, -1) + tail(mu, -1)) / 2, Inf)
  lower <- as.numeric(names(frequency)) - 2
  share_below <- pmin(pmax(outer(cuts, lower, "-") / 2, 0), 1)
  diff(drop(share_below %*% frequency)) / sum(frequency)
}

# [year, age], in fish.
direct_removals <- function(fleet, lengths, growth, years, tonnes, weight) {
  rows <- lengths[lengths$Fishery == FISHERY_CODE[[fleet]], ]
  frequency <- numbered_columns(rows)
  sliced <- t(vapply(seq_len(nrow(rows)), function(i) {
    slice_cohorts(frequency[i, ], mean_length(growth, rows$Year[i], FLEETS[fleet, "season"]))
  }, numeric(length(AGES))))
  ages <- matrix(colMeans(sliced), length(years), length(AGES), byrow = TRUE)
  ages[match(rows$Year, years), ] <- sliced
  tonnes * ages / rowSums(ages * weight)
}
