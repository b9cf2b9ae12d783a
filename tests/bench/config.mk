.PHONY: bench-config

$(O)/tests/bench/config: $(O)/tests/bench/config.o $(O)/libsupport.a $(O)/libringlb.a
	$(call step,LINK)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(LDLIBS)

bench-config: $(O)/tests/bench/config
	$(Q)$<
