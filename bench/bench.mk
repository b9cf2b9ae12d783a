# `make bench` times packets. `make bench-NAME` runs bench/NAME.c, or bench/NAME.py in a lab.
C_BENCHES := $(patsubst bench/%.c,%,$(wildcard bench/*.c))
LAB_BENCHES := $(patsubst bench/%.py,%,$(wildcard bench/*.py))
PACKET_BENCH := $(patsubst %.c,$(O)/%.o,$(filter-out %.bpf.c,$(wildcard bench/packets/*.c)))
BENCH_PROGRAMS := $(C_BENCHES:%=$(O)/bench/%) $(O)/bench/packets/bench $(O)/bench/wire/wire
BENCH_SKELETONS := $(patsubst bench/packets/%.bpf.c,$(O)/skel/%.skel.h,$(wildcard bench/packets/*.bpf.c))
bench_targets = $(subst _,-,$(1:%=bench-%))

.PHONY: bench benchmarks bench-fleet $(call bench_targets,$(C_BENCHES) $(LAB_BENCHES))

benchmarks: $(BENCH_PROGRAMS) $(O)/bench/wire/wire.bpf.o

$(O)/bench/%.o: bench/%.c | $(SKELETONS)
	$(compile_test)

$(O)/bench/%.bpf.o: bench/%.bpf.c
	$(compile_bpf)

$(O)/skel/%.skel.h: $(O)/bench/packets/%.bpf.o
	$(skeleton)

$(PACKET_BENCH): | $(BENCH_SKELETONS)
$(O)/bench/packets/bench: $(PACKET_BENCH)
$(filter-out %/packets/bench,$(BENCH_PROGRAMS)): %: %.o
$(BENCH_PROGRAMS): $(O)/libsupport.a $(O)/libringlb.a
	$(call step,LINK)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $(filter %.o,$^) $(filter %.a,$^) -o $@ $(LDLIBS)

# bench/packets/main.c explains the variables. ONLY holds words of case titles.
bench: $(O)/bench/packets/bench
	$(Q)KATRAN_OBJ='$(KATRAN_OBJ)' CHART='$(CHART)' BASELINE='$(BASELINE)' QUICK='$(QUICK)' $< $(ONLY)

$(call bench_targets,$(C_BENCHES)): bench-%: $(C_BENCHES:%=$(O)/bench/%) $(O)/ringlb
	$(Q)$(O)/bench/$(subst -,_,$*)
	$(if $(filter table,$*),$(Q)bench/lookup.sh $(O)/ringlb)

$(call bench_targets,$(LAB_BENCHES)): bench-%: $(O)/ringlb
	$(Q).ci/install-packages fleet
	$(Q)RINGLB=$< PYTHONPATH=vmtests $(PYTHON) -B bench/$(subst -,_,$*).py $(BENCH_ARGUMENTS)

bench-fleet: bench-fleet-change
bench-veth: $(O)/bench/wire/wire $(O)/bench/wire/wire.bpf.o
bench-veth: BENCH_ARGUMENTS = $(O)/bench/wire
