/* NAT, as a feature of the data plane. */
#include "dataplane/feature.h"

const struct feature nat_feature = { 0 };
