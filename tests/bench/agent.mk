.PHONY: bench-agent

$(O)/tests/bench/agent: $(O)/tests/bench/agent.o $(O)/libsupport.a $(O)/libringlb.a
	$(call step,LINK)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(LDLIBS)

bench-agent: $(O)/tests/bench/agent
	$(Q)$<
