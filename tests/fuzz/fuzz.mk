# `make fuzz` runs each fuzzer for FUZZ_SECONDS, and `make fuzz-NAME` runs one. It starts from
# tests/fuzz/corpus/NAME and keeps what it learns in $(O)/fuzz/corpus. A finding is saved as
# $(O)/fuzz/NAME-crash-*: copy it into tests/fuzz/corpus/NAME, where test_fuzz replays it.
FUZZ_SECONDS ?= 60
FUZZERS := $(notdir $(wildcard tests/fuzz/corpus/*))
FUZZ_SOURCES := $(filter-out user/cli/% user/daemon/% user/dataplane/%,$(SOURCES)) \
	$(wildcard tests/support/fuzz*.c) tests/support/config_equal.c
FUZZ_OBJECTS := $(FUZZ_SOURCES:%.c=$(O)/fuzz/%.o)
FUZZ_FLAGS = $(TEST_FLAGS) -O1 -g $(SANITIZERS)

.PHONY: fuzz $(FUZZERS:%=fuzz-%)

$(FUZZ_OBJECTS): $(O)/fuzz/%.o: %.c
	$(call step,CC)
	$(Q)$(CLANG) $(FUZZ_FLAGS) -fsanitize=fuzzer-no-link -MMD -MP -c $< -o $@

$(O)/fuzz/libfuzzed.a: $(FUZZ_OBJECTS)
	$(call step,AR)
	$(Q)rm -f $@ && $(AR) rcs $@ $^

$(FUZZERS:%=$(O)/fuzz/%): $(O)/fuzz/%: tests/fuzz/entry.c $(O)/fuzz/libfuzzed.a
	$(call step,LINK)
	$(Q)$(CLANG) $(FUZZ_FLAGS) -fsanitize=fuzzer -DFUZZ_TARGET=fuzz_$* $^ -o $@ $(LDLIBS)

$(FUZZERS:%=fuzz-%): fuzz-%: $(O)/fuzz/%
	$(Q)mkdir -p $(O)/fuzz/corpus/$*
	$(Q)$< -max_total_time=$(FUZZ_SECONDS) -max_len=4096 -timeout=60 -verbosity=$(if $(V),1,0) \
		-print_final_stats=1 -artifact_prefix=$<- $(addprefix -dict=,$(wildcard tests/fuzz/$*.dict)) \
		$(O)/fuzz/corpus/$* tests/fuzz/corpus/$*

fuzz: $(FUZZERS:%=fuzz-%)

-include $(FUZZ_OBJECTS:.o=.d)
