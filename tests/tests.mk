# Test programs, linters and `make test`. Each tests/test_NAME.c is one cmocka program.
UNIT_TESTS := $(patsubst %.c,$(O)/%,$(wildcard tests/test_*.c))
TEST_SUPPORT := $(patsubst %.c,$(O)/%.o,$(wildcard tests/support/*.c))
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all

.PHONY: unit-tests sanitized-tests test lint format

define compile_test
$(call step,CC)
$(Q)$(CC) $(TEST_FLAGS) -Wall $(CFLAGS) -MD -MP -c $< -o $@
endef

$(O)/tests/%.o: tests/%.c | $(SKELETONS)
	$(compile_test)

$(O)/libsupport.a: $(TEST_SUPPORT)
	$(call step,AR)
	$(Q)rm -f $@ && $(AR) rcs $@ $^

$(O)/tests/test_%: $(O)/tests/test_%.o $(O)/libsupport.a $(O)/libringlb.a
	$(call step,LINK)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(LDLIBS) -lcmocka

unit-tests: $(UNIT_TESTS)

sanitized-tests:
	$(Q)$(MAKE) --no-print-directory O=$(O)/sanitized CFLAGS='-O1 -g $(SANITIZERS)' all unit-tests

# ONLY narrows it to the jobs whose name holds one of its words.
test:
	$(Q).ci/install-packages test
	$(Q)echo 'Building the program and the tests, plain and with sanitizers'
	$(Q)$(MAKE) --no-print-directory -j$$(nproc) all unit-tests benchmarks vm-programs sanitized-tests \
		$(if $(V),,>/dev/null)
	$(Q)$(PYTHON) -B tests/run.py $(O) $(ONLY)

# FILES narrows both targets to some files.
FILES ?= $(shell find .ci bench bpf debian include tests user vmtests -type f 2>/dev/null)

LINT_CACHE ?= $(O)/lint

lint: $(SKELETONS) $(BENCH_SKELETONS)
	$(Q)USER_FLAGS='$(subst ','\'',$(TEST_FLAGS))' BPF_FLAGS='$(BPF_FLAGS)' \
		LINT_CACHE='$(LINT_CACHE)' $(PYTHON) -B .ci/lint.py $(FILES)

format:
	$(Q)clang-format -i $(filter %.c %.h,$(FILES))
