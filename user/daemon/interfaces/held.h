/* The links that the daemon holds and the names that it wants, for the files of this folder. */
#pragma once

#include "daemon/interfaces.h"

struct mnl_socket *held_socket(const struct interfaces *set);

/* These give NULL where there is none, and so for an `ifindex` that is a negative errno. */
struct link_info *held_link_among(struct link_info *links, size_t count, int ifindex);
struct link_info *held_link(struct interfaces *set, int ifindex);
struct wanted_interface *held_find_wanted(struct interfaces *set, const char *name, int ifindex);

/* The latest name that a device was given by is the one to wait for, should it go. */
void held_want(struct interfaces *set, const char *name, int ifindex);
/* True if every wanted interface has a link. */
bool held_is_whole(struct interfaces *set);

/* These change `links`, which stays sorted. held_adjust_cover() is due after the last of them. */
int held_attach(struct interfaces *set, uint32_t ifindex, enum config_xdp_mode mode,
		struct error *notice, struct error *err);
int held_detach(struct interfaces *set, struct link_info *link, struct error *err);
/* The kernel allows one mode at a time, so this leaves a gap, and raises the cover for it. */
int held_change_mode(struct interfaces *set, struct link_info *link, enum config_xdp_mode mode,
		     struct error *err);
/* Drops the links whose device is gone or has moved to another namespace, and notes carriers. */
void held_review(struct interfaces *set);

void held_adjust_cover(struct interfaces *set);
void held_tell_routes(const struct interfaces *set);
