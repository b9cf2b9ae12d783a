#pragma once

#include <stdlib.h>

static inline int by_size(const void *a, const void *b)
{
	return (*(const double *)a > *(const double *)b) -
	       (*(const double *)a < *(const double *)b);
}

/* Sorts the values. */
static inline double quantile(double *values, size_t count, double fraction)
{
	qsort(values, count, sizeof(*values), by_size);
	return values[(size_t)(fraction * (count - 1) * 2 + 1) / 2];
}
