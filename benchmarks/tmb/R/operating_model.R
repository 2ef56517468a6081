# Between parameter files, the TMB object and results.

# [curve, (blocks, ages)]
field_shapes <- function(inputs) {
  with(inputs$data, cbind(curve_blocks, curve_max_age - curve_min_age + 1))
}

# `fixed` overrides the file only after m4 has become a logit under the file's own m0 and m10.
read_parameters <- function(path, inputs, fixed = list()) {
  file <- modifyList(as.list(FIXED_SCALARS), jsonlite::fromJSON(path))
  fields <- file$selectivity[inputs$curves]
  stopifnot(
    "only fixed scalars can be set" = names(fixed) %in% names(FIXED_SCALARS),
    "the recruits do not fit the data's years" = length(file$recruits) == length(inputs$years),
    "the selectivity fields do not fit the curves" =
      identical(as.numeric(unlist(lapply(fields, dim))), as.numeric(t(field_shapes(inputs))))
  )
  estimated <- list(
    log_B0 = log(file$B0), log_cpue_q = log(file$cpue_q),
    logit_m4 = qlogis((file$m4 - file$m10) / (file$m0 - file$m10) / m4_reach()), log_m30 = log(file$m30),
    log_recruits = log(file$recruits), selectivity = unlist(fields, use.names = FALSE)
  )
  curves <- CURVES[inputs$curves, ]
  variances <- list(
    log_sigma_r = log(SIGMA_R), logit_rho_year = qlogis((1 + curves$rho_year) / 2),
    logit_rho_age = qlogis((1 + curves$rho_age) / 2), log_sigma = log(curves$sigma)
  )
  c(estimated, variances, modifyList(file[names(FIXED_SCALARS)], as.list(fixed)))
}

# `estimated` names sigma_r and curves. With any, recruits and selectivity are random effects.
tape_operating_model <- function(inputs, parameters, estimated = character()) {
  is_estimated <- c("sigma_r", inputs$curves) %in% estimated
  own <- factor(ifelse(is_estimated, seq_along(is_estimated), NA))
  by_curve <- own[-1, drop = TRUE]
  map <- c(
    lapply(FIXED_SCALARS, function(value) factor(NA)),
    list(log_sigma_r = own[1, drop = TRUE], logit_rho_year = by_curve, logit_rho_age = by_curve, log_sigma = by_curve)
  )
  TMB::MakeADFun(
    c(inputs$data, list(is_estimated = as.numeric(is_estimated))), parameters, map = map,
    random = if (any(is_estimated)) c("log_recruits", "selectivity"), DLL = "operating_model", silent = TRUE
  )
}

# Sources without data are left out.
named_components <- function(report, inputs) {
  data <- inputs$data
  compositions <- setNames(report$composition, paste0("composition.", inputs$curves))
  rows <- lengths(list(
    cpue = data$cpue_year, gene_tagging = data$gt_year, pop = data$pop_cohort, hsp = data$hsp_first,
    tags = data$tag_cohort, aerial = data$aerial_year, troll = data$troll_year
  ))
  others <- c("prior_recruitment", "prior_selectivity", "prior_parameters", "penalty_harvest")
  c(
    as.list(compositions[sort(unique(data$comp_curve)) + 1]),
    report[names(rows)[rows > 0]],
    setNames(report[others], sub("_", ".", others))
  )
}

named_gradient <- function(obj, inputs) {
  parts <- split(as.vector(obj$gr(obj$par)), names(obj$par))
  shapes <- field_shapes(inputs)
  fields <- split(parts$selectivity, rep(seq_along(inputs$curves), shapes[, 1] * shapes[, 2]))
  list(
    B0 = parts$log_B0, cpue_q = parts$log_cpue_q, m4 = parts$logit_m4, m30 = parts$log_m30,
    recruits = parts$log_recruits,
    selectivity = setNames(Map(matrix, fields, shapes[, 1]), inputs$curves)
  )
}
