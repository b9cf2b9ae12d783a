/* XDP links. A link lasts while it is pinned, as PIN_DIR/link_IFINDEX, or while a process holds its
 * descriptor. The pin lets forwarding outlive the daemon, and the descriptor lets it outlive the
 * pin. */
#pragma once

#include "config/config.h"

struct link_info {
	char name[IF_NAMESIZE];
	uint32_t ifindex;
	uint32_t prog_id;
	enum config_xdp_mode mode; /* native or generic */
	int fd;                    /* -1 unless it is held */
	const char *problem;       /* the holder's: NULL, or why the interface has no link */
};

/* These work on a link that is held, and need no further descriptor. */

/* `link` names the interface and the mode. Returns the kernel's refusal as a negative errno. */
int link_create(struct link_info *link, int program);
/* Pins it unless it is, and makes the folder if that is gone. 1 if it was not pinned. */
int link_pin(const struct link_info *link, const char *pin_dir, struct error *err);
/* Puts the program in place of another, with no packet lost. */
int link_set_program(struct link_info *link, int program, struct error *err);
/* Renews `prog_id`. True only if the kernel says that the link has no interface any more. */
bool link_is_gone(struct link_info *link);
/* Detaches, unpins and closes it. */
int link_remove(struct link_info *link, const char *pin_dir, struct error *err);

/* The id of the program on an interface, whoever put it there, or 0. */
uint32_t link_program_on(uint32_t ifindex, enum config_xdp_mode *mode);

/* These work on the pins. */

/* Opens the links, by index, and unpins those whose interface is gone. Returns how many there are,
 * or a negative errno if that could not be found out. */
int links_open(const char *pin_dir, struct link_info links[CONFIG_MAX_INTERFACES],
	       struct error *err);
/* Lists them without holding them, and changes nothing. After a failure it lists none. */
size_t links_list(const char *pin_dir, struct link_info links[CONFIG_MAX_INTERFACES]);
/* Unpins the links whose interface is gone. True unless it is certain that none is left. */
bool links_prune(const char *pin_dir);
int links_update(const char *pin_dir, int program, struct error *err);
/* -ENOENT if we have no link there. */
int links_detach(const char *pin_dir, const char *name, struct error *err);
