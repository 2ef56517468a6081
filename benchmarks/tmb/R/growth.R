# Lengths at age, and what follows from them.

read_growth <- function(folder) {
  means <- read_required(folder, "mean_length.csv")
  sds <- read_required(folder, "sd_length.csv")
  means <- means[order(means$Year), ]
  list(
    first_year = min(means$Year), last_year = max(means$Year),
    mean = lapply(1:2, function(season) unname(numbered_columns(means[means$Season == season, ]))),
    sd = sds$SD[match(AGES, sds$Age)]
  )
}

# Years past the end of the file repeat its last.
mean_length <- function(growth, year, season) {
  growth$mean[[season]][pmin(year, growth$last_year) - growth$first_year + 1, ]
}

# [year, age], in tonnes.
weight_at_age <- function(growth, years, fleet) {
  mu <- mean_length(growth, years, fleet$season)
  vapply(seq_along(AGES), function(i) {
    sd <- growth$sd[i]
    lower <- -4 * sd + 0.5 * (seq_len(ceiling(16 * sd)) - 1)
    mass <- diff(c(0, pnorm(lower + 0.5, sd = sd)))
    large <- mu[, i] > LARGE_LENGTH
    power <- outer(mu[, i], lower + 0.25, "+")^ifelse(large, fleet$b_large, fleet$b)
    ifelse(large, fleet$a_large, fleet$a) * drop(power %*% mass) / 1000
  }, numeric(length(years)))
}

# [bin, age], with the end bins open.
age_length_key <- function(growth, year, season, edges) {
  mu <- mean_length(growth, year, season)
  diff(mapply(pnorm, mean = mu, sd = growth$sd, MoreArgs = list(q = c(-Inf, edges, Inf))))
}

# Only the adult model needs this in R: the operating model's psi is a parameter.
reproductive_output <- function(growth, year, psi) {
  z <- seq(-1.98, 1.98, length.out = 15)
  lengths <- mean_length(growth, year, 2) + outer(growth$sd, z)
  output <- drop((lengths^(3 * psi) / (1 + 19^((150 - lengths) / 30))) %*% exp(-z^2 / 2))
  output / output[length(output)]
}
