#include "dataplane/feature.h"

#include <bpf/bpf.h>
#include <string.h>

const struct feature *const features[LB_FEATURES] = {
	[LB_FEATURE_GUARD] = &guard_feature,
	[LB_FEATURE_NAT] = &nat_feature,
	[LB_FEATURE_PERSISTENCE] = &persistence_feature,
	[LB_FEATURE_PIECES] = &pieces_feature,
};

int feature_map_count(enum lb_feature feature)
{
	int count = 0;

	while (count < LB_FEATURE_MAPS && features[feature]->maps[count].name)
		count++;
	return count;
}

size_t features_size(const struct config *config)
{
	size_t size = 0;

	for (int i = 0; i < LB_FEATURES; i++)
		size += features[i]->size ? features[i]->size(config) : 0;
	return size;
}

int features_write(struct dataplane *dp, const struct dataplane_desired *desired,
		   struct parts *parts, struct error *err)
{
	int result = 0;

	for (int i = 0; !result && i < LB_FEATURES; i++) {
		dp->feature_wanted[i] = features[i]->used && features[i]->used(dp, desired->config);
		if (dp->feature_wanted[i] && features[i]->write)
			result = features[i]->write(dp, desired, parts, err);
	}
	return result;
}

void features_draft(struct dataplane *dp, struct draft *draft)
{
	for (int i = 0; i < LB_FEATURES; i++)
		if (dp->feature_wanted[i] && features[i]->draft)
			features[i]->draft(dp, draft);
}

static int create(struct array_map *map, const struct optional_map *row, struct map_shape shape,
		  struct error *err)
{
	LIBBPF_OPTS(bpf_map_create_opts, options, .map_flags = row->flags);
	int fd;

	if (!row->type)
		return array_create(map, row->name, shape.value_size, shape.entries, err);
	fd = bpf_map_create(row->type, row->name, row->key_size, shape.value_size, shape.entries,
			    &options);
	if (fd < 0)
		return error_system(err, fd, "cannot make the BPF map %s", row->name);
	*map = (struct array_map){ fd, shape.entries, shape.value_size, NULL };
	return 0;
}

static int prepare_map(struct array_map *now, struct array_map *old, const struct optional_map *row,
		       struct map_shape shape, struct error *err)
{
	if (shape.entries && now->entries == shape.entries && now->value_size == shape.value_size)
		return 0;
	*old = shape.entries && row->migrate ? *now : (struct array_map){ 0 };
	*now = (struct array_map){ 0 };
	return shape.entries ? create(now, row, shape, err) : 0;
}

static int prepare(struct dataplane *dp, enum lb_feature which, struct feature_maps *own,
		   const struct config *config, struct error *err)
{
	const struct feature *feature = features[which];
	int result = 0;

	own->on = dp->feature_wanted[which];
	memset(own->numbers, 0, sizeof(own->numbers));
	if (own->on && feature->numbers)
		feature->numbers(dp, config, own->numbers);
	for (int i = 0; !result && i < feature_map_count(which); i++) {
		const struct optional_map *row = &feature->maps[i];

		result = prepare_map(&own->now[i], &own->old[i], row,
				     own->on ? row->shape(dp, config) : (struct map_shape){ 0 },
				     err);
	}
	return result || !own->on || !feature->fill ? result : feature->fill(dp, own, config, err);
}

int features_prepare(struct dataplane *dp, struct maps *next, const struct config *config,
		     struct error *err)
{
	int result = 0;

	for (int i = 0; !result && i < LB_FEATURES; i++)
		result = prepare(dp, i, &next->features[i], config, err);
	return result;
}

void features_applied(struct dataplane *dp, const struct dataplane_desired *desired)
{
	for (int i = 0; i < LB_FEATURES; i++)
		if (features[i]->applied)
			features[i]->applied(dp, desired);
}

int features_migrate(struct dataplane *dp, struct error *err)
{
	int result = 0;

	for (int i = 0; i < LB_FEATURES; i++) {
		struct feature_maps *own = &dp->maps.features[i];

		for (int j = 0; !result && j < feature_map_count(i); j++)
			if (own->old[j].entries && features[i]->maps[j].migrate)
				result = features[i]->maps[j].migrate(dp, &own->now[j],
								      &own->old[j], err);
	}
	return result;
}

bool features_tick(struct dataplane *dp)
{
	bool due = false;

	for (int i = 0; i < LB_FEATURES; i++)
		if (dp->maps.features[i].on && features[i]->tick)
			due |= features[i]->tick(dp);
	return due;
}

void features_sweep(struct dataplane *dp)
{
	for (int i = 0; i < LB_FEATURES; i++)
		if (dp->maps.features[i].on && features[i]->sweep)
			features[i]->sweep(dp);
}

void features_close(struct dataplane *dp)
{
	for (int i = 0; i < LB_FEATURES; i++)
		if (features[i]->close)
			features[i]->close(dp);
}
