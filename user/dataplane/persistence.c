/* Persistence, as a feature of the data plane. */
#include "dataplane/feature.h"

const struct feature persistence_feature = { 0 };
