/* The table that `ipvsadm -L` prints, turned line by line into the rules that would make it. */
#pragma once

#include "import/import.h"

/* Zero but for `import` at first. */
struct ipvs_listing {
	struct import *import;
	struct place heading; /* line 0: there was none */
	char service[128];    /* the options that name the latest */
	char rule[1024];
};

/* The rule for a line of a listing, which lasts until the next call and may be empty. Any other
 * line comes back as it is. */
char *ipvs_listing_rule(struct ipvs_listing *listing, struct place place, char *line);
