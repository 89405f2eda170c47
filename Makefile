BUILD ?= build
CFLAGS ?= -O2 -g

PACKAGES = glib-2.0 fuse3 libarchive libgit2 libpcre2-8 libxxhash libzstd libmagic
WARNINGS = -Wall -Wextra -Wshadow -Wconversion -Wstrict-prototypes -Wmissing-prototypes \
	-Wformat=2 -Wundef -Wvla -Wwrite-strings -Wcast-qual
ALL_CFLAGS = -std=c17 -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -pthread -I. $(WARNINGS) \
	$(patsubst -I%,-isystem %,$(shell pkg-config --cflags $(PACKAGES))) $(CPPFLAGS) $(CFLAGS)
LIBS = -Wl,--as-needed $(shell pkg-config --libs $(PACKAGES)) -lm -pthread

objects = $(patsubst %.c,$(BUILD)/%.o,$(wildcard $(1)))
UNIT_TESTS = $(patsubst %.c,$(BUILD)/%,$(wildcard tests/unit/test_*.c))

all: $(BUILD)/espfs
unit-tests: $(UNIT_TESTS)

$(BUILD)/libcore.a: $(call objects,core/*.c core/*/*.c)
$(BUILD)/libfs.a: $(call objects,fs/*.c)
$(BUILD)/libsupport.a: $(call objects,tests/support/*.c)
$(BUILD)/%.a:
	rm -f $@ && $(AR) rcs $@ $^

$(BUILD)/espfs: $(call objects,mount-helpers/*.c) $(BUILD)/libfs.a $(BUILD)/libcore.a
	$(CC) $(CFLAGS) $(LDFLAGS) -o $@ $^ $(LIBS)

$(UNIT_TESTS): %: %.o $(BUILD)/libsupport.a $(BUILD)/libfs.a $(BUILD)/libcore.a
	$(CC) $(CFLAGS) $(LDFLAGS) -o $@ $^ $(LIBS)

$(BUILD)/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(ALL_CFLAGS) -MMD -MP -c -o $@ $<

clean:
	rm -rf $(BUILD)

.PHONY: all unit-tests clean
-include $(shell find $(BUILD) -name '*.d' 2>/dev/null)
