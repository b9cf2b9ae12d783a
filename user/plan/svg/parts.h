/* The parts of a picture. Angles are turns, clockwise from the top; the dial's origin is its
 * centre. A backend has the same number and colour in every part. */
#pragma once

#include "plan/svg/picture.h"

enum {
	DIAL_RADIUS = 262,
	DIAL_SAMPLES = 360
};

/* The colour of a backend, or of nobody, as an attribute's value. */
void part_colour(FILE *out, size_t backend);

/* A backend's tooltip. */
void part_title(FILE *out, const struct picture_ring *ring, size_t backend);

int dial_draw(FILE *out, const struct picture_ring *ring);

/* Draws within `height`, downward from the origin. Returns its width, or a negative errno. */
int legend_draw(FILE *out, const struct picture_ring *ring, int height);
