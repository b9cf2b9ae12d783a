/* The interfaces that the daemon keeps attached: the file's, and those of `attach`, less those of
 * `detach`. They are known by name, so one that is deleted and made again is attached again. */
#pragma once

#include "dataplane/links.h"

struct interfaces {
	const char *pin_dir;
	enum config_xdp_mode mode;
	char wanted[CONFIG_MAX_INTERFACES][IF_NAMESIZE];
	size_t wanted_count;
	struct link_info links[CONFIG_MAX_INTERFACES]; /* what is attached */
	size_t link_count;
	uint32_t refused[CONFIG_MAX_INTERFACES]; /* by wanted: the index that could not be attached
						  */
};

/* Wants those that are attached already. */
void interfaces_adopt(struct interfaces *set, const char *pin_dir, enum config_xdp_mode mode);

/* `notice` is empty, or announces a fall-back to generic mode. */
int interfaces_attach(struct interfaces *set, const char *name, int program, struct error *notice);
int interfaces_detach(struct interfaces *set, const char *name, struct error *err);

/* Attaches what `next` names and `previous`, which may be NULL, does not, and takes up its mode.
 * After a failure, or to undo it, call interfaces_restore() with a copy of the set from before. */
int interfaces_extend(struct interfaces *set, const struct config *previous,
		      const struct config *next, int program, struct error *err);
void interfaces_restore(struct interfaces *set, const struct interfaces *before, int program);
/* Detaches what `previous` names and `next` does not. */
void interfaces_retire(struct interfaces *set, const struct config *previous,
		       const struct config *next);

/* Notices interfaces that have gone or come back. True if what is attached has changed. */
bool interfaces_check(struct interfaces *set, int program);
