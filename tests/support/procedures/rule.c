/* A procedure as a program. It refuses any file that departs from the layout, and like the
   CCSBT's programs it ends with status 1. Usage: rule GAIN YOUNGEST_PARENT */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#define MISSING -11
#define FIRST_USED 2026
#define FIRST_COHORT 2022 /* whose POPs count */

static FILE *file;
static const char *name;

static void refuse(const char *why) {
    fprintf(stderr, "%s: %s\n", name, why);
    exit(2);
}

static int next_word(char *word) {
    while (fscanf(file, "%63s", word) == 1) {
        if (word[0] != '#') return 1;
        if (fscanf(file, "%*[^\n]") == EOF) break;
    }
    return 0;
}

static void begin(const char *path) {
    if (!(file = fopen(name = path, "r"))) refuse("absent");
}

static void end(void) {
    char word[64];
    if (next_word(word)) refuse("too many values");
    fclose(file);
}

static double number(int is_whole) {
    char word[64], *rest;
    if (!next_word(word)) refuse("too few values");
    double value = is_whole ? strtoll(word, &rest, 10) : strtod(word, &rest);
    if (*rest || !isfinite(value) || (value < 0 && value != MISSING)) refuse(word);
    return value;
}

/* Adds a file's pairs and comparisons to `totals`. Its number of rows may be in another file. */
static void add_pairs(const char *count, const char *rows, int youngest, double *totals) {
    begin(count);
    long n = number(1);
    if (rows) end(), begin(rows);
    while (n--) {
        int cohort = number(1), later = number(1), age = youngest ? number(1) : 0;
        double pairs = number(1), comparisons = number(1);
        if (later <= cohort || pairs > comparisons || comparisons <= 0) refuse("an impossible row");
        if (youngest && age - (later - cohort) < youngest) continue;
        if (!youngest || cohort >= FIRST_COHORT) totals[0] += pairs;
        totals[1] += comparisons;
    }
    end();
}

int main(int count, char **arguments) {
    if (count != 3) return 2;
    double tac = 0, cpue = 0, cpue_years = 0, estimate[100], cv[100], tagged = 0, matches = 0;
    begin("sbtOMdata");
    int first = number(1), last = number(1), implemented = number(1), current = number(1);
    for (int year = first - 1; year < implemented; year++) tac = number(0);
    for (int year = first; year <= current - 2; year++) {
        double value = number(0);
        if (year >= FIRST_USED && value != MISSING) cpue += value, cpue_years++;
    }
    for (int year = first; year <= current - 2; year++) number(0); /* in biomass */
    for (int year = first; year <= current - 1; year++) number(0); /* the aerial index */
    for (int year = first; year <= last; year++) estimate[year - first] = number(0);
    for (int year = first; year <= last; year++) cv[year - first] = number(0);
    for (int year = first; year <= last; year++) {
        double found = number(1);
        if (found > 0 && year > current - 3) refuse("a gene-tag value from the future");
        if (fabs(cv[year - first] - (found > 0 ? 1 / sqrt(found) : MISSING)) > 1e-12) refuse("a CV");
        if (year >= FIRST_USED && found > 0) tagged += found * estimate[year - first], matches += found;
    }
    end();

    double pop[2] = {0}, hsp[2] = {0}, index = 0, before = 0;
    add_pairs("POP_hist.dat", NULL, atoi(arguments[2]), pop);
    add_pairs("POP_nsim.dat", "POP_proj.dat", atoi(arguments[2]), pop);
    add_pairs("HSP_hist.dat", NULL, 0, hsp);
    add_pairs("HSP_nsim.dat", "HSP_proj.dat", 0, hsp);
    if (cpue_years && matches)
        index = cpue / cpue_years * tagged / matches * pop[1] / (1 + pop[0]) * hsp[1] / hsp[0];

    if ((file = fopen("index", "r"))) before = number(0), end();
    fprintf(fopen("index", "w"), "%.17g\n", index);
    if (before > 0) tac *= pow(index / before, atof(arguments[1]));
    fprintf(fopen("tacfile", "w"), "%d %.17g\n", implemented, tac);
    return 1;
}
