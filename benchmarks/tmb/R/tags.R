# Conventional tags, one set for each cohort, tagger group and release age.

# [row, age], from age 0.
over_ages <- function(table) {
  values <- numbered_columns(table)
  padded <- matrix(0, nrow(values), length(AGES))
  padded[, as.numeric(colnames(values)) + 1] <- values
  padded
}

tag_data <- function(folder, years) {
  releases <- read_table(folder, "tag_releases.csv")
  if (is.null(releases)) {
    vectors <- c("cohort", "release_age", "last_age", "retention", "shedding", "concentration", "unreturned")
    empty <- setNames(rep(list(numeric()), length(vectors)), paste0("tag_", vectors))
    return(c(empty, list(tag_returns = diag(0), tag_reporting = diag(0))))
  }
  recaptures <- read_required(folder, "tag_recaptures.csv")
  shedding <- read_required(folder, "tag_shedding.csv")
  reporting <- read_required(folder, "tag_reporting.csv")
  reporting <- reporting[reporting$Surf == 1 & reporting$LL1 == 1, ]

  recaptured <- over_ages(recaptures) * (outer(recaptures$Cohort, AGES, "+") <= max(years))
  oldest <- tapply(apply(recaptured > 0, 1, function(seen) max(0, AGES[seen])), recaptures$Cohort, max)

  # Built from the releases, since a set with no returns may have no recapture row.
  released <- over_ages(releases)
  at <- which(released > 0, arr.ind = TRUE)
  sets <- data.frame(releases[at[, 1], c("Cohort", "Group")], RelAge = AGES[at[, 2]], released = released[at])
  sets$last_age <- as.vector(oldest[as.character(sets$Cohort)])
  sets <- sets[which(sets$RelAge < sets$last_age), ]

  label <- function(table) paste(table$Cohort, table$Group, table$RelAge)
  returns <- outer(label(sets), label(recaptures), "==") %*% recaptured
  rates <- over_ages(reporting)
  rate <- sapply(AGES, function(age) rates[match(sets$Cohort + age, reporting$Year), age + 1])
  dim(rate) <- dim(returns)

  at_release <- cbind(seq_len(nrow(sets)), sets$RelAge + 1)
  early <- ifelse(returns[at_release] > 0, returns[at_release] / rate[at_release], 0)
  later <- rowSums(returns * outer(sets$RelAge, AGES, "<"))
  group <- match(sets$Group, shedding$Group)
  list(
    tag_cohort = sets$Cohort - years[1], tag_release_age = sets$RelAge, tag_last_age = sets$last_age,
    tag_retention = shedding$Retention[group], tag_shedding = shedding$Shedding[group],
    tag_concentration = pmax((sets$released - TAG_OVERDISPERSION) / (TAG_OVERDISPERSION - 1), 1e-3),
    tag_unreturned = pmax(sets$released - early - later, 0),
    tag_returns = returns, tag_reporting = rate
  )
}
