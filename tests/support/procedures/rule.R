PARAMETERS <- list(gain = 0.3)

procedure <- function(data, tac, parameters, state) {
  cpue <- data$cpue[data$years >= 2026 & data$cpue > 0]
  tagged <- data$years >= 2026 & data$gene_tag_matches > 0
  if (length(cpue) == 0 || !any(tagged)) return(tac)
  index <- mean(cpue) * weighted.mean(data$gene_tag_estimate[tagged], data$gene_tag_matches[tagged]) *
    sum(data$pop_comparisons) / (1 + sum(data$pop_pairs[data$cohorts >= 2022])) *
    sum(data$hsp_comparisons) / sum(data$hsp_pairs)
  ratio <- if (is.null(state)) 1 else index / state
  list(tac = tac * ratio^parameters$gain, ratio = ratio, state = index)
}
