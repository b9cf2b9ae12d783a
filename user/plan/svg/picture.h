/* Draws tables, and changes between tables, as one SVG that follows the viewer's light or dark
 * scheme. It has no script and refers to nothing outside itself. */
#pragma once

#include <stdint.h>
#include <stdio.h>

struct picture_backend {
	const char *address, *name; /* the name may be empty */
	const char *remark;         /* optional: "down", "added", ... */
	double before, after;       /* shares, from 0 to 1 */
};

struct picture_ring {
	const char *title;
	char summary[256];
	uint32_t size;
	const uint16_t *before, *after; /* indexes into `backends`; no `before` for a lone table */
	const struct picture_backend *backends;
	size_t count;
};

struct picture;

/* Failure here always means that memory ran out. */
struct picture *picture_new(void);
/* Draws a ring below those that are there. */
int picture_add(struct picture *picture, const struct picture_ring *ring);
void picture_add_note(struct picture *picture, const char *text);
int picture_write(struct picture *picture, FILE *out);
void picture_free(struct picture *picture);
