# A CCSBT folder as the data of operating_model.cpp.

selectivity_data <- function(curves, years) {
  starts <- lapply(BLOCK_YEARS[curves], function(start) start[start <= max(years)])
  table <- CURVES[curves, ]
  list(
    block = sapply(starts, function(start) pmax(findInterval(years, start), 1) - 1),
    curve_blocks = lengths(starts), curve_min_age = table$min_age, curve_max_age = table$max_age,
    curve_flat_top = as.numeric(table$flat_top), curve_season = table$season - 1, median_sigma = c(SIGMA_R, table$sigma)
  )
}

operating_inputs <- function(folder, troll) {
  growth <- read_growth(folder)
  last_year <- max(read_required(folder, "catch.csv")$Year)
  years <- growth$first_year:last_year
  lengths <- up_to(read_required(folder, c("lf_assessment.csv", "length_freq.csv")), last_year)
  curves <- rownames(CURVES)
  if (!FISHERY_CODE[["CPUE"]] %in% lengths$Fishery) curves <- setdiff(curves, "CPUE")

  fleets <- rownames(FLEETS)
  tonnes <- catch_tonnes(folder, years)
  weight <- sapply(fleets, function(fleet) weight_at_age(growth, years, FLEETS[fleet, ]), simplify = FALSE)
  removals <- lapply(fleets, function(fleet) {
    if (!FLEETS[fleet, "direct"]) return(diag(0))
    direct_removals(fleet, lengths, growth, years, tonnes[, fleet], weight[[fleet]])
  })

  data <- c(
    list(
      spawning_length = mean_length(growth, c(years, last_year), 2), sd_length = growth$sd,
      mortality_ages = MORTALITY_AGES, m4_reach = m4_reach(),
      fleet_season = FLEETS$season - 1, fleet_curve = match(fleets, curves, nomatch = 0) - 1,
      catch_tonnes = tonnes, weight = weight, removals = removals,
      rho_years = c(RHO_FIRST_YEAR, last_year - 5) - years[1]
    ),
    selectivity_data(curves, years),
    composition_data(folder, lengths, growth, years, curves, tonnes),
    cpue_data(folder, years, curves),
    gene_tag_data(folder, years),
    pop_data(folder, growth, years),
    hsp_data(folder, years[1], last_year - JUVENILE_AGE),
    tag_data(folder, years),
    aerial_data(folder, years),
    troll_data(folder, years, troll)
  )
  list(data = data, years = years, curves = curves)
}
