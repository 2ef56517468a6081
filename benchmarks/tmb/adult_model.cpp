// The Cape Town Procedure's adult close-kin model (Hillary, Preece and Davies 2021, appendix).
// R/adult.R prepares its data. Years count from the first model year, ages from the youngest adult.
#define TMB_LIB_INIT R_init_adult_model
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(phi);
  DATA_VECTOR(senescence);  // by age, how far Z has moved from the year's value to z_oldest
  DATA_SCALAR(sigma_r);
  DATA_SCALAR(rho);
  DATA_SCALAR(sigma_chi);
  DATA_SCALAR(z_min);
  DATA_SCALAR(z_max);
  DATA_SCALAR(z_oldest);
  DATA_SCALAR(chi_init_mean);
  DATA_SCALAR(chi_init_sd);
  DATA_SCALAR(hsp_q);
  DATA_SCALAR(hsp_retention);

  DATA_IVECTOR(pop_cohort);
  DATA_IVECTOR(pop_age);  // of the adult, in the juvenile's birth year
  DATA_VECTOR(pop_comparisons);
  DATA_VECTOR(pop_pairs);

  DATA_IVECTOR(hsp_first);
  DATA_IVECTOR(hsp_second);
  DATA_VECTOR(hsp_comparisons);
  DATA_VECTOR(hsp_pairs);

  PARAMETER(log_mean_recruits);
  PARAMETER(chi_init);
  PARAMETER_VECTOR(xi);
  PARAMETER_VECTOR(zeta);

  const int n_year = xi.size(), n_age = phi.size(), plus = n_age - 1;

  Type nll = -dnorm(chi_init, chi_init_mean, chi_init_sd, true);
  nll -= dnorm(xi, Type(0), sigma_r, true).sum();
  nll -= dnorm(zeta, Type(0), sigma_chi, true).sum();

  matrix<Type> survival(n_year, n_age), N(n_year, n_age);
  Type chi = chi_init, epsilon = xi(0);
  for (int y = 0; y < n_year; y++) {
    if (y > 0) {
      chi += zeta(y - 1);
      epsilon = rho * epsilon + sqrt(1.0 - rho * rho) * xi(y);
    }
    Type Z = z_min + (z_max - z_min) * invlogit(chi);
    for (int a = 0; a < n_age; a++) survival(y, a) = exp(-Z - senescence(a) * (z_oldest - Z));

    // The first year is at equilibrium, so it is its own previous year.
    int previous = std::max(y - 1, 0);
    N(y, 0) = exp(log_mean_recruits + epsilon - sigma_r * sigma_r / 2.0);
    for (int a = 1; a < n_age; a++) N(y, a) = N(previous, a - 1) * survival(previous, a - 1);
    if (y == 0) N(y, plus) /= 1.0 - survival(y, plus);
    else N(y, plus) += N(previous, plus) * survival(previous, plus);
  }
  vector<Type> tro = N * phi;

  for (int i = 0; i < pop_cohort.size(); i++)
    nll -= dbinom(pop_pairs(i), pop_comparisons(i), 2.0 * phi(pop_age(i)) / tro(pop_cohort(i)), true);

  for (int i = 0; i < hsp_first.size(); i++) {
    int c1 = hsp_first(i), c2 = hsp_second(i);
    Type later_output = 0;
    for (int a = 0; a < n_age; a++) {
      Type parents = N(c1, a) * phi(a);
      for (int k = 0; k < c2 - c1; k++) parents *= survival(c1 + k, std::min(a + k, plus));
      later_output += parents * phi(std::min(a + c2 - c1, plus));
    }
    Type p = 4.0 * hsp_q * hsp_retention * later_output / (tro(c1) * tro(c2));
    nll -= dbinom(hsp_pairs(i), hsp_comparisons(i), p, true);
  }

  REPORT(tro);
  return nll;
}
