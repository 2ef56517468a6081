# Abundance indices and gene tagging. An absent source gives empty vectors.

cpue_data <- function(folder, years, curves) {
  cpue <- up_to(read_table(folder, "cpue.csv"), max(years))
  list(
    cpue_curve = match(if ("CPUE" %in% curves) "CPUE" else "LL1", curves) - 1,
    cpue_min_age = CPUE_MIN_AGE, cpue_ages = CPUE_AGES,
    cpue_year = cpue$Year - years[1], cpue_index = as.numeric(cpue$CPUE),
    cpue_cv = if (is.null(cpue$CV)) numeric(NROW(cpue)) else cpue$CV
  )
}

gene_tag_data <- function(folder, years) {
  tags <- up_to(read_table(folder, "GTs.csv"), max(years), "RecYear")
  list(
    gt_year = tags$RelYear - years[1], gt_age = as.numeric(tags$RelAge), gt_released = as.numeric(tags$Nrel),
    gt_scanned = as.numeric(tags$Nsam), gt_matches = as.numeric(tags$Nmatch)
  )
}

aerial_data <- function(folder, years) {
  survey <- up_to(read_table(folder, "aerial_survey.csv"), max(years))
  table <- read_table(folder, "aerial_cov.csv")
  covariance <- if (is.null(table)) {
    diag(survey$CV^2, NROW(survey))
  } else {
    as.matrix(table[match(survey$Year, table$Year), as.character(survey$Year)])
  }
  list(
    aerial_fleet = match("Australia", rownames(FLEETS)) - 1, aerial_selectivity = AERIAL_SELECTIVITY,
    aerial_year = survey$Year - years[1], aerial_index = as.numeric(survey$Unscaled_Index),
    aerial_covariance = covariance
  )
}

troll_data <- function(folder, years, wanted) {
  troll <- if (wanted) up_to(read_table(folder, "trolling_index.csv"), max(years))
  list(troll_year = troll$Year - years[1], troll_index = as.numeric(troll$Median), troll_sd = as.numeric(troll$SD))
}
