/* The files under assets/, built into the program. Their paths are from where `make` runs. */
#include <string.h>

#include "daemon/page/page.h"

// clang-format off
#define ASSETS(X) \
	X(index, "/", "index.html", "text/html") \
	X(style, "/page.css", "page.css", "text/css") \
	X(icon, "/icon.svg", "icon.svg", "image/svg+xml") \
	X(page, "/page.js", "page.js", "text/javascript") \
	X(view, "/view.js", "view.js", "text/javascript") \
	X(draw, "/draw.js", "draw.js", "text/javascript")

#define EMBED(name, path, file, type) \
	__asm__(".pushsection .rodata\n" \
		"asset_" #name ": .incbin \"user/daemon/page/assets/" file "\"\n" \
		"asset_" #name "_end:\n" \
		".popsection"); \
	extern const char asset_##name[], asset_##name##_end[];

#define ROW(name, path, file, type) \
	{ path, type "; charset=utf-8", asset_##name, asset_##name##_end },
// clang-format on

ASSETS(EMBED)

static const struct page_asset assets[] = { ASSETS(ROW) };

const struct page_asset *page_find_asset(const char *path)
{
	for (size_t i = 0; i < sizeof(assets) / sizeof(*assets); i++)
		if (!strcmp(path, assets[i].path))
			return &assets[i];
	return NULL;
}
