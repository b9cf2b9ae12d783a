.PHONY: bench-table

$(O)/tests/bench/table: $(O)/tests/bench/table.o $(O)/libsupport.a $(O)/libringlb.a
	$(call step,LINK)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(LDLIBS)

bench-table: $(O)/tests/bench/table $(O)/ringlb
	$(Q)$<
	$(Q)tests/bench/lookup.sh $(O)/ringlb
