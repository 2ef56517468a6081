# Length and age compositions, in one form: observed bins and a [bin, age] key that predicts them.

length_composition <- function(row, curve, growth) {
  edges <- LENGTH_EDGES[CURVES[curve, "first_bin"]:length(LENGTH_EDGES)]
  frequency <- numbered_columns(row)[1, ]
  bin <- findInterval(as.numeric(names(frequency)), edges, left.open = TRUE)
  list(
    observed = drop(outer(0:length(edges), bin, "==") %*% frequency),
    key = age_length_key(growth, row$Year, CURVES[curve, "season"], edges)
  )
}

age_composition <- function(row, curve, surface) {
  p <- numbered_columns(row)[1, ]
  if (curve == "Australia") {
    moved <- by_year(surface, "P_t_20", row$Year, 0)
    for (age in 2:3) {
      from_to <- as.character(age + 0:1)
      p[from_to] <- p[from_to] + c(-1, 1) * moved * p[[from_to[1]]]
    }
  }
  pooling <- function(ages) 1 * outer(row$MinAge:row$MaxAge, pmin(pmax(ages, row$MinAge), row$MaxAge), "==")
  list(observed = drop(pooling(as.numeric(names(p))) %*% p), key = pooling(AGES))
}

composition_data <- function(folder, lengths, growth, years, curves, tonnes) {
  ages <- up_to(read_table(folder, "age_freq.csv"), max(years))
  surface <- read_table(folder, "scenarios_surface.csv")
  prepare <- function(table, composition, extra) {
    lapply(which(table$N > 0 & table$Fishery %in% FISHERY_CODE[curves]), function(i) {
      row <- table[i, ]
      curve <- names(which(FISHERY_CODE == row$Fishery))
      c(composition(row, curve, extra), year = row$Year, size = row$N, curve = curve)
    })
  }
  rows <- c(prepare(lengths, length_composition, growth), prepare(ages, age_composition, surface))
  field <- function(name) lapply(rows, `[[`, name)

  year <- match(unlist(field("year")), years)
  curve <- unlist(field("curve"))
  fleet <- match(curve, rownames(FLEETS))
  has_catch <- !is.na(fleet) & tonnes[cbind(year, fleet)] > 0
  keys <- unique(field("key"))
  width <- max(lengths(field("observed")))
  list(
    keys = keys,
    comp_year = year - 1,
    comp_curve = match(curve, curves) - 1,
    comp_fleet = ifelse(has_catch, fleet - 1, -1),
    comp_key = sapply(field("key"), function(key) Position(function(k) identical(k, key), keys)) - 1,
    comp_size = unlist(field("size")),
    comp_observed = t(sapply(field("observed"), function(o) c(o / sum(o), numeric(width - length(o)))))
  )
}
