// The default conditioning model. R/operating_data.R prepares its data.
// Years are counted from the first model year, and every index from 0.
#define TMB_LIB_INIT R_init_operating_model
#include <TMB.hpp>

template <class Type>
struct matrix_list : vector<matrix<Type> > {
  matrix_list(SEXP x) {
    this->resize(LENGTH(x));
    for (int i = 0; i < LENGTH(x); i++) (*this)(i) = asMatrix<Type>(VECTOR_ELT(x, i));
  }
};

template <class Type>
vector<Type> piecewise_mortality(Type m0, Type m4, Type m10, Type m30, const vector<int>& knots, int n_age) {
  const double young = knots(0), middle = knots(1), mature = knots(2), old = knots(3);
  Type power = log((m0 - m4) / (m0 - m10)) / log((middle - young) / (mature - young));
  vector<Type> M(n_age);
  for (int a = 0; a < n_age; a++) {
    if (a <= young) M(a) = m0;
    else if (a < mature) M(a) = m0 - (m0 - m10) * exp(power * log((a - young) / (mature - young)));
    else if (a <= old) M(a) = m10;
    else M(a) = m10 + (m30 - m10) * ((a - old) / (n_age - 1.0 - old));
  }
  return M;
}

// With psi mapped off this is all constant, and so stays off the tape.
template <class Type>
matrix<Type> reproductive_output(const matrix<Type>& mean_length, const vector<Type>& sd, Type psi) {
  const int n_node = 15, n_age = mean_length.cols();
  matrix<Type> phi(mean_length.rows(), n_age);
  phi.setZero();
  for (int y = 0; y < phi.rows(); y++) {
    for (int a = 0; a < n_age; a++) {
      for (int k = 0; k < n_node; k++) {
        double z = 1.98 * (2.0 * k / (n_node - 1) - 1);
        Type length = mean_length(y, a) + z * sd(a);
        Type mature = 1.0 / (1.0 + exp(log(19.0) * (150.0 - length) / 30.0));
        phi(y, a) += exp(3.0 * psi * log(length) - z * z / 2) * mature;
      }
    }
    Type oldest = phi(y, n_age - 1);
    phi.row(y) /= oldest;
  }
  return phi;
}

// From a [block, age in range] field to [block, age] curves.
template <class Type>
matrix<Type> selectivity_curves(const matrix<Type>& x, int min_age, bool flat_top, int n_age) {
  matrix<Type> S(x.rows(), n_age);
  S.setZero();
  for (int b = 0; b < x.rows(); b++) {
    vector<Type> curve = exp(vector<Type>(x.row(b)));
    Type mean = curve.mean();
    for (int i = 0; i < x.cols(); i++) S(b, min_age + i) = curve(i) / mean;
    if (flat_top)
      for (int a = min_age + x.cols(); a < n_age; a++) S(b, a) = S(b, a - 1);
  }
  return S;
}

// Separable AR(1), through its innovations.
template <class Type>
Type ar1_field_nll(matrix<Type> x, Type rho_year, Type rho_age, Type sigma) {
  for (int b = x.rows() - 1; b > 0; b--) x.row(b) -= rho_year * x.row(b - 1);
  for (int a = x.cols() - 1; a > 0; a--) x.col(a) -= rho_age * x.col(a - 1);
  Type nll = 0;
  for (int b = 0; b < x.rows(); b++) {
    for (int a = 0; a < x.cols(); a++) {
      Type sd = sigma;
      if (b == 0) sd /= sqrt(1.0 - rho_year * rho_year);
      if (a == 0) sd /= sqrt(1.0 - rho_age * rho_age);
      nll -= dnorm(x(b, a), Type(0), sd, true);
    }
  }
  return nll;
}

// H / U. Clamping U from below makes it exactly 1 under the cap, with no 0 / 0.
template <class Type>
Type share_taken(Type U) {
  Type above = CppAD::CondExpGt(U, Type(0.9), U, Type(0.9));
  return (0.9 + 0.08 * (1.0 - exp(-12.5 * (above - 0.9)))) / above;
}

template <class Type>
Type correlation(vector<Type> x, vector<Type> y) {
  Type mean_x = x.mean(), mean_y = y.mean();
  x -= mean_x;
  y -= mean_y;
  return (x * y).sum() / sqrt((x * x).sum() * (y * y).sum() + 1e-12);
}

// Without the multinomial coefficient.
template <class Type>
Type dirichlet_multinomial_nll(const vector<Type>& count, const vector<Type>& p, Type concentration) {
  Type nll = lgamma(count.sum() + concentration) - lgamma(concentration);
  for (int j = 0; j < count.size(); j++)
    if (count(j) > 0) nll -= lgamma(count(j) + concentration * p(j)) - lgamma(concentration * p(j));
  return nll;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(spawning_length);  // [year + 1, age]
  DATA_VECTOR(sd_length);
  DATA_IVECTOR(mortality_ages);
  DATA_SCALAR(m4_reach);  // how far m4 may lie from m10 towards m0

  DATA_IVECTOR(fleet_season);
  DATA_IVECTOR(fleet_curve);  // -1 for a fleet that is removed directly
  DATA_MATRIX(catch_tonnes);  // [year, fleet]
  DATA_STRUCT(weight, matrix_list);    // by fleet, [year, age]
  DATA_STRUCT(removals, matrix_list);  // likewise; only direct fleets have any

  DATA_IMATRIX(block);  // [year, curve]
  DATA_IVECTOR(curve_blocks);
  DATA_IVECTOR(curve_min_age);
  DATA_IVECTOR(curve_max_age);
  DATA_IVECTOR(curve_flat_top);
  DATA_IVECTOR(curve_season);

  DATA_STRUCT(keys, matrix_list);  // [bin, age]: age-length keys and age poolings
  DATA_IVECTOR(comp_year);
  DATA_IVECTOR(comp_curve);
  DATA_IVECTOR(comp_fleet);  // -1 where there is no catch to predict from
  DATA_IVECTOR(comp_key);
  DATA_VECTOR(comp_size);
  DATA_MATRIX(comp_observed);  // [row, bin], padded on the right

  DATA_INTEGER(cpue_curve);
  DATA_INTEGER(cpue_min_age);
  DATA_IVECTOR(cpue_ages);
  DATA_IVECTOR(cpue_year);
  DATA_VECTOR(cpue_index);
  DATA_VECTOR(cpue_cv);

  DATA_IVECTOR(gt_year);
  DATA_IVECTOR(gt_age);
  DATA_VECTOR(gt_released);
  DATA_VECTOR(gt_scanned);
  DATA_VECTOR(gt_matches);

  DATA_IVECTOR(pop_cohort);
  DATA_IVECTOR(pop_lag);
  DATA_IVECTOR(pop_adult);  // a row of adult_ages
  DATA_VECTOR(pop_comparisons);
  DATA_VECTOR(pop_pairs);
  DATA_MATRIX(adult_ages);  // [kind of adult, age at capture], probabilities

  DATA_IVECTOR(hsp_first);
  DATA_IVECTOR(hsp_second);
  DATA_VECTOR(hsp_comparisons);
  DATA_VECTOR(hsp_pairs);
  DATA_SCALAR(hsp_retention);

  DATA_IVECTOR(tag_cohort);
  DATA_IVECTOR(tag_release_age);
  DATA_IVECTOR(tag_last_age);
  DATA_VECTOR(tag_retention);
  DATA_VECTOR(tag_shedding);
  DATA_VECTOR(tag_concentration);
  DATA_VECTOR(tag_unreturned);
  DATA_MATRIX(tag_returns);    // [set, age]
  DATA_MATRIX(tag_reporting);  // [set, age]

  DATA_INTEGER(aerial_fleet);
  DATA_VECTOR(aerial_selectivity);
  DATA_IVECTOR(aerial_year);
  DATA_VECTOR(aerial_index);
  DATA_MATRIX(aerial_covariance);

  DATA_IVECTOR(troll_year);
  DATA_VECTOR(troll_index);
  DATA_VECTOR(troll_sd);

  DATA_IVECTOR(rho_years);  // first and last year behind the recruitment correlation

  // Where variances are estimated: 1 for sigma_r, then for each curve's three; and their priors' medians.
  DATA_IVECTOR(is_estimated);
  DATA_VECTOR(median_sigma);

  PARAMETER(log_B0);
  PARAMETER(log_cpue_q);
  PARAMETER(logit_m4);
  PARAMETER(log_m30);
  PARAMETER_VECTOR(log_recruits);
  PARAMETER_VECTOR(selectivity);  // the curves' fields end to end, each by column
  PARAMETER(h);
  PARAMETER(psi);
  PARAMETER(m0);
  PARAMETER(m10);
  PARAMETER(log_sigma_r);
  PARAMETER_VECTOR(logit_rho_year);  // by curve, over -1 to 1
  PARAMETER_VECTOR(logit_rho_age);
  PARAMETER_VECTOR(log_sigma);
  PARAMETER(cpue_sigma);
  PARAMETER(cpue_omega);
  PARAMETER(cpue_creep);
  PARAMETER(aerial_tau);
  PARAMETER(troll_tau);
  PARAMETER(hsp_q);
  PARAMETER(gt_q);
  PARAMETER(tag_mixing);

  const int n_year = catch_tonnes.rows(), n_fleet = catch_tonnes.cols();
  const int n_age = sd_length.size(), plus = n_age - 1, n_curve = block.cols();

  // Biology
  Type B0 = exp(log_B0);
  Type m4 = m10 + m4_reach * (m0 - m10) * invlogit(logit_m4);
  vector<Type> M = piecewise_mortality(m0, m4, m10, exp(log_m30), mortality_ages, n_age);
  vector<Type> half_survival = exp(M * Type(-0.5));
  matrix<Type> phi = reproductive_output(spawning_length, sd_length, psi);
  Type prior_parameters = -dnorm(logit_m4, Type(0), Type(1.5), true) -
                          dnorm(log_m30, Type(log(0.45)), Type(0.5), true);
  Type sigma_r = exp(log_sigma_r);
  if (is_estimated(0)) prior_parameters -= dnorm(log_sigma_r, log(median_sigma(0)), Type(1), true);

  // Selectivity
  vector<matrix<Type> > S(n_curve);
  Type prior_selectivity = 0;
  for (int c = 0, used = 0; c < n_curve; c++) {
    matrix<Type> x(curve_blocks(c), curve_max_age(c) - curve_min_age(c) + 1);
    for (int i = 0; i < x.size(); i++) x(i) = selectivity(used++);
    S(c) = selectivity_curves(x, curve_min_age(c), curve_flat_top(c), n_age);
    prior_selectivity += ar1_field_nll(x, Type(2.0 * invlogit(logit_rho_year(c)) - 1.0),
                                       Type(2.0 * invlogit(logit_rho_age(c)) - 1.0), exp(log_sigma(c)));
    if (is_estimated(c + 1))
      prior_parameters += 2.0 * log(2.0) - dnorm(log_sigma(c), log(median_sigma(c + 1)), Type(1), true);
  }

  // Dynamics. N(season) is at the start of the season.
  vector<matrix<Type> > N(2), H(2), caught(n_fleet);
  for (int s = 0; s < 2; s++) N(s) = H(s) = matrix<Type>::Zero(n_year + 1, n_age);
  for (int f = 0; f < n_fleet; f++) caught(f).setZero(n_year, n_age);
  matrix<Type> survival(n_year, n_age);

  vector<Type> n(n_age);
  n(0) = 1;
  for (int a = 1; a < n_age; a++) n(a) = n(a - 1) * exp(-M(a - 1));
  n(plus) /= 1.0 - exp(-M(plus));
  Type R0 = B0 / (n * vector<Type>(phi.row(0))).sum();
  n *= R0;

  Type penalty_harvest = 0;
  for (int y = 0; y < n_year; y++) {
    survival.row(y).setOnes();
    for (int s = 0; s < 2; s++) {
      N(s).row(y) = n;
      std::vector<int> fishing;
      for (int f = 0; f < n_fleet; f++)
        if (fleet_season(f) == s && catch_tonnes(y, f) > 0) fishing.push_back(f);

      matrix<Type> u = matrix<Type>::Zero(n_fleet, n_age);
      Type wanted = 0, taken = 0;
      for (int f : fishing) {
        int c = fleet_curve(f);
        if (c < 0) {
          u.row(f) = vector<Type>(vector<Type>(removals(f).row(y)) / n);
        } else {
          vector<Type> curve = S(c).row(block(y, c));
          Type biomass = (n * curve * vector<Type>(weight(f).row(y))).sum();
          u.row(f) = vector<Type>(curve * (catch_tonnes(y, f) / (biomass + 1e-6)));
        }
        wanted += catch_tonnes(y, f);
      }

      for (int a = 0; a < n_age; a++) {
        Type U = u.col(a).sum(), share = share_taken(U), available = n(a) * share;
        H(s)(y, a) = U * share;
        for (int f : fishing) {
          caught(f)(y, a) = u(f, a) * available;
          taken += caught(f)(y, a) * weight(f)(y, a);
        }
        Type surviving = (1.0 - H(s)(y, a)) * half_survival(a);
        survival(y, a) *= surviving;
        n(a) *= surviving;
      }
      Type shortfall = (wanted - taken) / (1.0 + 0.01 * wanted);
      penalty_harvest += 0.5 * shortfall * shortfall;
    }
    n(plus) += n(plus - 1);
    for (int a = plus - 1; a > 0; a--) n(a) = n(a - 1);
    n(0) = exp(log_recruits(y));
  }
  N(0).row(n_year) = n;
  matrix<Type> output = N(0).cwiseProduct(phi);
  vector<Type> tro = output.rowwise().sum();

  // Recruitment. Deviation i belongs to year i + 1.
  Type alpha = 4.0 * h * R0 / (5.0 * h - 1.0), beta = B0 * (1.0 - h) / (5.0 * h - 1.0);
  vector<Type> deviations(n_year);
  for (int i = 0; i < n_year; i++)
    deviations(i) = log_recruits(i) - log(alpha * tro(i + 1) / (beta + tro(i + 1))) + sigma_r * sigma_r / 2.0;
  int n_pair = rho_years(1) - rho_years(0);
  Type rho = correlation<Type>(deviations.segment(rho_years(0) - 1, n_pair), deviations.segment(rho_years(0), n_pair));
  Type prior_recruitment = 0;
  for (int i = 0; i < n_year - 2; i++) prior_recruitment -= dnorm(deviations(i), Type(0), sigma_r, true);
  for (int i = n_year - 2; i < n_year; i++)
    prior_recruitment -= dnorm(deviations(i), rho * deviations(i - 1), sigma_r * sqrt(1.0 - rho * rho), true);

  // Compositions
  vector<Type> composition(n_curve);
  composition.setZero();
  // Rows that share a key go through it in one atomic product, which halves the tape.
  for (int k = 0; k < keys.size(); k++) {
    std::vector<int> rows;
    for (int i = 0; i < comp_key.size(); i++)
      if (comp_key(i) == k) rows.push_back(i);
    const int n_row = rows.size(), n_bin = keys(k).rows();

    matrix<Type> at_age(n_age, n_row);
    for (int j = 0; j < n_row; j++) {
      int y = comp_year(rows[j]), c = comp_curve(rows[j]), f = comp_fleet(rows[j]);
      if (f >= 0) at_age.col(j) = caught(f).row(y);
      else at_age.col(j) = N(curve_season(c)).row(y).cwiseProduct(S(c).row(block(y, c)));
    }
    matrix<Type> predicted = atomic::matmul(keys(k), at_age);

    for (int j = 0; j < n_row; j++) {
      Type total = predicted.col(j).sum(), divergence = 0;
      for (int l = 0; l < n_bin; l++) {
        Type observed = comp_observed(rows[j], l);
        if (observed > 0)
          divergence += observed * (log(observed * (1 + 1e-6 * n_bin)) - log(predicted(l, j) / total + 1e-6));
      }
      composition(comp_curve(rows[j])) += comp_size(rows[j]) * divergence;
    }
  }

  Type cpue = 0;
  if (cpue_year.size() > 0) {
    vector<Type> index(cpue_year.size());
    for (int i = 0; i < index.size(); i++) {
      int y = cpue_year(i);
      vector<Type> curve = S(cpue_curve).row(block(y, cpue_curve));
      Type fish = (curve * vector<Type>(N(1).row(y))).tail(n_age - cpue_min_age).sum();
      Type creep = 1.0 + cpue_creep * Type(y - cpue_year.minCoeff());
      index(i) = creep * exp(cpue_omega * log(fish / curve(cpue_ages).mean()));
    }
    Type mean_observed = cpue_index.mean(), mean_index = index.mean();
    for (int i = 0; i < index.size(); i++)
      cpue -= dnorm(log(cpue_index(i) / mean_observed), log_cpue_q + log(index(i) / mean_index),
                    sqrt(cpue_sigma * cpue_sigma + cpue_cv(i) * cpue_cv(i)), true);
  }

  Type gene_tagging = 0;
  for (int i = 0; i < gt_year.size(); i++)
    gene_tagging -= dbinom(gt_matches(i), gt_scanned(i), gt_released(i) / (gt_q * N(0)(gt_year(i), gt_age(i))), true);

  Type pop = 0;
  for (int i = 0; i < pop_cohort.size(); i++) {
    int c = pop_cohort(i), lag = pop_lag(i);
    Type expected_output = 0;
    for (int a = lag + 1; a < n_age; a++) expected_output += adult_ages(pop_adult(i), a) * phi(c, a - lag);
    pop -= dbinom(pop_pairs(i), pop_comparisons(i), 2.0 * expected_output / tro(c), true);
  }

  // The tape optimiser merges the survival products that rows have in common.
  Type hsp = 0;
  for (int i = 0; i < hsp_first.size(); i++) {
    int c1 = hsp_first(i), c2 = hsp_second(i);
    Type later_output = 0;
    for (int a = 0; a < n_age; a++) {
      Type parents = output(c1, a);
      for (int k = 0; k < c2 - c1; k++) parents *= survival(c1 + k, std::min(a + k, plus));
      later_output += parents * phi(c2, std::min(a + c2 - c1, plus));
    }
    Type p = 4.0 * hsp_q * hsp_retention * later_output / (tro(c1) * tro(c2));
    hsp -= dbinom(hsp_pairs(i), hsp_comparisons(i), p, true);
  }

  Type tags = 0;
  for (int t = 0; t < tag_cohort.size(); t++) {
    int k = tag_cohort(t), release = tag_release_age(t), n_return = tag_last_age(t) - release;
    vector<Type> p(n_return + 1), count(n_return + 1);
    p.setZero();
    for (int n_tag = 1; n_tag <= 2; n_tag++) {
      Type xi = tag_retention(t), shedding = Type(n_tag) * tag_shedding(t);
      Type tagged = (n_tag == 1 ? 2.0 * xi : -xi * xi) * exp(-M(release) - shedding);
      for (int j = 0; j < n_return; j++) {
        int a = release + 1 + j;
        Type h1 = tag_mixing * H(0)(k + a, a), h2 = H(1)(k + a, a);
        Type half = exp(-0.5 * (M(a) + shedding));
        p(j) += tag_reporting(t, a) * tagged * (h1 + (1.0 - h1) * half * h2);
        tagged *= (1.0 - h1) * (1.0 - h2) * half * half;
      }
    }
    for (int j = 0; j < n_return; j++) count(j) = tag_returns(t, release + 1 + j);
    count(n_return) = tag_unreturned(t);
    p(n_return) = 1.0 - p.sum();
    tags += dirichlet_multinomial_nll(count, p, tag_concentration(t));
  }

  Type aerial = 0;
  if (aerial_year.size() > 0) {
    vector<Type> residual(aerial_year.size());
    matrix<Type> covariance = aerial_covariance;
    for (int i = 0; i < residual.size(); i++) {
      vector<Type> biomass = N(0).row(aerial_year(i)).cwiseProduct(weight(aerial_fleet).row(aerial_year(i)));
      residual(i) = log(aerial_index(i)) - log((aerial_selectivity * biomass).sum());
      covariance(i, i) += aerial_tau * aerial_tau;
    }
    density::MVNORM_t<Type> normal(covariance);
    vector<Type> precision = atomic::matinv(covariance).rowwise().sum();
    Type log_q = (precision * residual).sum() / precision.sum();
    aerial = normal(residual - log_q);
  }

  Type troll = 0;
  if (troll_year.size() > 0) {
    vector<Type> residual = log(troll_index), variance = troll_sd * troll_sd + troll_tau * troll_tau;
    for (int i = 0; i < residual.size(); i++) residual(i) -= log(N(0)(troll_year(i), 1));
    Type log_q = (residual / variance).sum() / variance.inverse().sum();
    for (int i = 0; i < residual.size(); i++) troll -= dnorm(residual(i), log_q, sqrt(variance(i)), true);
  }

  REPORT(composition);
  REPORT(cpue);
  REPORT(gene_tagging);
  REPORT(pop);
  REPORT(hsp);
  REPORT(tags);
  REPORT(aerial);
  REPORT(troll);
  REPORT(prior_recruitment);
  REPORT(prior_selectivity);
  REPORT(prior_parameters);
  REPORT(penalty_harvest);
  REPORT(B0);
  REPORT(tro);
  REPORT(M);
  REPORT(phi);
  REPORT(n);
  REPORT(deviations);

  return composition.sum() + cpue + gene_tagging + pop + hsp + tags + aerial + troll +
         prior_recruitment + prior_selectivity + prior_parameters + penalty_harvest;
}
