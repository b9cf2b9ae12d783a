# `make` builds $(O)/ringlb and needs no root. V=1 prints full commands.
# The chain: bpf/X.bpf.c -> BPF object -> skeleton header -> user object -> program.
O ?= build
CLANG ?= clang
BPFTOOL ?= $(firstword $(shell command -v bpftool) /usr/sbin/bpftool)
PYTHON ?= /usr/bin/python3
CFLAGS ?= -O2 -g
VERSION := 0.2.0

LIBRARIES := libbpf yaml-0.1 jansson libmnl libevent libevent_openssl openssl libcurl libxxhash zlib
WARNINGS := -Wall -Wextra -Wshadow -Wstrict-prototypes -Wmissing-prototypes $(WERROR)
USER_FLAGS := -std=gnu11 -D_GNU_SOURCE -DRINGLB_VERSION='"$(VERSION)"' -Iinclude -Iuser \
	-isystem $(O)/skel
TEST_FLAGS := $(USER_FLAGS) -Itests
BPF_FLAGS = -target bpf -mcpu=v3 -std=gnu11 -O2 -g -Wall -Wextra $(WERROR) -Iinclude \
	-fdebug-prefix-map=$(CURDIR)=. -idirafter /usr/include/$(shell $(CC) -print-multiarch)
LDLIBS = $(shell pkg-config --libs $(LIBRARIES)) -lm -pthread

SOURCES := $(sort $(shell find user -name '*.c'))
OBJECTS := $(SOURCES:%.c=$(O)/%.o)
SKELETONS := $(patsubst bpf/%.bpf.c,$(O)/skel/%.skel.h,$(wildcard bpf/*.bpf.c))

Q := $(if $(V),,@)
step = @mkdir -p $(@D); $(if $(V),:,printf '  %-6s %s\n' $(1) $@)

.PHONY: all clean
.DELETE_ON_ERROR:
.SECONDARY:

all: $(O)/ringlb

# Before any compiler runs, name what is missing. The mark spares later builds the look.
$(O)/packages-found: Makefile
	@missing=; \
	for tool in $(firstword $(CC)) $(firstword $(CLANG)) $(BPFTOOL) pkg-config; do \
		command -v $$tool >/dev/null || missing="$$missing $${tool##*/}"; done; \
	for library in $(LIBRARIES); do \
		pkg-config --exists $$library 2>/dev/null || missing="$$missing $$library"; done; \
	if [ -n "$$missing" ]; then \
		echo "Cannot build ringlb without:$$missing" >&2; \
		echo 'On Debian, install them as root with: .ci/install-packages build' >&2; exit 1; fi
	@mkdir -p $(@D) && touch $@

define compile_bpf
$(call step,BPF)
$(Q)$(CLANG) $(BPF_FLAGS) -MMD -MP -c $< -o $@
endef

$(O)/%.bpf.o: %.bpf.c | $(O)/packages-found
	$(compile_bpf)

# Linking drops the DWARF sections and keeps BTF.
define skeleton
$(call step,SKEL)
$(Q)$(BPFTOOL) gen object $(<:.o=.linked.o) $<
$(Q)$(BPFTOOL) gen skeleton $(<:.o=.linked.o) name $*_bpf > $@
endef

$(O)/skel/%.skel.h: $(O)/bpf/%.bpf.o
	$(skeleton)

# -MD, because -MMD would leave out the skeletons, which count as system headers.
$(O)/user/%.o: user/%.c Makefile | $(SKELETONS)
	$(call step,CC)
	$(Q)$(CC) $(USER_FLAGS) $(WARNINGS) $(CPPFLAGS) $(CFLAGS) -MD -MP -c $< -o $@

# Neither the compiler nor ccache sees what .incbin reads.
$(O)/user/daemon/page/assets.o: $(wildcard user/daemon/page/assets/*)
$(O)/user/daemon/page/assets.o: private export CCACHE_DISABLE = 1

$(O)/libringlb.a: $(filter-out %/cli/main.o,$(OBJECTS))
	$(call step,AR)
	$(Q)rm -f $@ && $(AR) rcs $@ $^

$(O)/ringlb: $(OBJECTS)
	$(call step,LINK)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(LDLIBS)

clean:
	rm -rf $(O)

include $(wildcard bench/bench.mk tests/tests.mk tests/fuzz/fuzz.mk vmtests/vmtests.mk debian/install.mk)
-include $(shell find $(O)/bench $(O)/bpf $(O)/user $(O)/tests -name '*.d' 2>/dev/null)
