/* Guards, as a feature of the data plane. */
#include "dataplane/feature.h"

const struct feature guard_feature = { 0 };
