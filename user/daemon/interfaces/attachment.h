/* Makes one XDP link, in the mode that is asked for, and says why a driver refuses. */
#pragma once

#include "dataplane/links.h"
#include "net/routes.h"

struct attachment {
	struct routes *routes;
	const char *pin_dir;
	int program;
	uint32_t ifindex;
	enum config_xdp_mode mode;
};

/* Gives a link that is held and pinned. `notice` is empty, or announces a fall-back to generic
 * mode. */
int attachment_make(const struct attachment *wish, struct link_info *out, struct error *notice,
		    struct error *err);
