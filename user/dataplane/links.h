/* XDP links, pinned as PIN_DIR/link_IFINDEX so that they outlive the process. */
#pragma once

#include "config/config.h"

struct link_info {
	char name[IF_NAMESIZE];
	uint32_t ifindex;
	uint32_t prog_id;
	enum config_xdp_mode mode; /* native or generic */
};

/* The index of an interface that is to be attached, or -ENODEV. */
int links_find_interface(const char *name, struct error *err);

/* Attaches the program, or puts it in place of the one on our link there with no packet lost. A
 * failure leaves the interface as it was. `notice` is empty, or announces a fall-back to generic
 * mode. */
int links_attach(const char *pin_dir, const char *name, int program, enum config_xdp_mode mode,
		 struct error *notice, struct error *err);

/* -ENOENT if we have no link there. */
int links_detach(const char *pin_dir, const char *name, struct error *err);

int links_update(const char *pin_dir, int program, struct error *err);

/* Returns how many there are, by index. */
size_t links_list(const char *pin_dir, struct link_info links[CONFIG_MAX_INTERFACES]);
/* Unpins the links whose interface is gone, and returns how many are left. */
size_t links_prune(const char *pin_dir);
