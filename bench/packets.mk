# KATRAN_OBJ names Katran's balancer object, CHART an SVG file to draw, ONLY words of case titles.
PACKET_BENCH := $(patsubst %.c,$(O)/%.o,$(filter-out %.bpf.c,$(wildcard tests/bench/packets/*.c)))

.PHONY: bench

$(O)/tests/bench/packets/%.bpf.o: tests/bench/packets/%.bpf.c
	$(compile_bpf)

$(O)/skel/%.skel.h: $(O)/tests/bench/packets/%.bpf.o
	$(skeleton)

$(PACKET_BENCH) lint: $(O)/skel/driver.skel.h

$(O)/tests/bench/packets/bench: $(PACKET_BENCH) $(O)/libsupport.a $(O)/libringlb.a
	$(call step,LINK)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(LDLIBS)

bench: $(O)/tests/bench/packets/bench
	$(Q)KATRAN_OBJ='$(KATRAN_OBJ)' CHART='$(CHART)' $< $(ONLY)
