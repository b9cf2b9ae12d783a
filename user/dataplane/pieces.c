/* Sending in pieces, as a feature of the data plane. */
#include "dataplane/feature.h"

const struct feature pieces_feature = { 0 };
