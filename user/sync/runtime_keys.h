/* The runtime changes as one flat object, with a key for each thing that can be set on its own, so
 * that a weight given on one peer and a drain given on another both hold:
 *
 *   "backend ADDRESS FIELD SERVICE": VALUE        "block KEY": {...}
 */
#pragma once

#include <jansson.h>

/* Both are in the daemon's form. The result is the caller's, and shares their values. */
json_t *runtime_keys_flatten(json_t *overrides, json_t *blocks);
/* Sets each key of `edits` in one of the two, or removes it if it is null. Skips unknown kinds. */
void runtime_keys_edit(json_t *edits, json_t *overrides, json_t *blocks);
