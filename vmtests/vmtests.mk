# The demos, and the tests under QEMU with what they run in the guest.

# `make demo` runs vmtests/demo.py, and `make demo-NAME` vmtests/demo_NAME.py.
DEMOS := $(subst _,-,$(patsubst vmtests/%.py,%,$(wildcard vmtests/demo*.py)))

.PHONY: $(DEMOS)

$(DEMOS):
	$(Q).ci/install-packages $(if $(filter demo,$@),demo,fleet)
	$(Q)echo 'Building $(O)/ringlb'
	$(Q)$(MAKE) --no-print-directory -j$$(nproc) all $(if $(V),,>/dev/null)
	$(Q)RINGLB=$(O)/ringlb $(PYTHON) -B vmtests/$(subst -,_,$@).py

PACKET_TESTS := $(patsubst %.c,%,$(wildcard tests/test_packets*.c)) tests/test_agent
NEWEST_CLANG := clang-19
# Only these hold BPF code, so only these are built again with the other clang.
NEWEST_OBJECTS := $(patsubst %.c,$(O)/$(NEWEST_CLANG)/%.o,$(shell grep -l '\.skel\.h' $(SOURCES)))

.PHONY: vmtest vmreplay vm-programs newest-objects

newest-objects:
	$(Q)$(MAKE) --silent O=$(O)/$(NEWEST_CLANG) CLANG=$(NEWEST_CLANG) \
		$(NEWEST_OBJECTS)

$(O)/$(NEWEST_CLANG)/tests/%: $(O)/tests/%.o $(O)/libsupport.a $(O)/libringlb.a newest-objects
	$(call step,LINK)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $(NEWEST_OBJECTS) $(filter %.o %.a,$^) -o $@ $(LDLIBS) -lcmocka

$(O)/vmtests/frames: vmtests/qemu/frames.c $(O)/libringlb.a
	$(call step,CC)
	$(Q)$(CC) $(USER_FLAGS) $(WARNINGS) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(LDLIBS)

vm-programs: $(O)/vmtests/frames $(O)/tests/test_routes $(PACKET_TESTS:%=$(O)/%) \
	$(PACKET_TESTS:%=$(O)/$(NEWEST_CLANG)/%)

vmtest:
	$(Q).ci/install-packages test
	$(Q)$(MAKE) --no-print-directory all vm-programs
	$(Q)RINGLB=$(O)/ringlb $(PYTHON) -B -m pytest -v -p no:cacheprovider vmtests/test_qemu.py

vmreplay:
	$(if $(and $(CONFIG),$(CAPTURE)),,$(error usage: make vmreplay CONFIG=FILE CAPTURE=FILE [KERNEL=6.1]))
	$(Q).ci/install-packages test
	$(Q)$(MAKE) --no-print-directory all $(O)/vmtests/frames
	$(Q)RINGLB=$(O)/ringlb $(PYTHON) -B vmtests/vmreplay.py $(KERNEL:%=--kernel %) \
		-c "$$CONFIG" "$$CAPTURE"
