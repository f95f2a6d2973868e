"""Find the sums over the populations, and those that differ between individuals, for the trial state."""

from ...base.jit import call, entry, inner
from ...model.definition import Array, Indices
from .train import LARGER, PAIRED, SHARED, TRIAL, WORK, Train, row_sum


@entry
def sums_alone(train: Train) -> bool:
    return solve_sums(train)


@inner
def solve_sums(train: Train) -> bool:
    """Sums that depend on themselves are solved by Broyden's method, from the values in the context."""
    context, targets, size = train.contexts[TRIAL], train.targets, train.solver.shape[1]
    inverse, image, residual = train.solver[:size], train.solver[size], train.solver[size + 1]
    move, scale = train.solver[size + 2], train.solver[size + 3]
    for iteration in range(200):
        _find_all(train, image)
        worst = 0.0
        for place, k in targets:
            if k >= 0:
                scale[k] = max(abs(image[k]), abs(context[place]), 1e-150)
                image[k] -= context[place]
                worst += abs(image[k]) / scale[k]
        # Near rounding, or the noise would pass for an error of the step.
        if worst < 1e-12:
            return True
        if not worst < 1e300:
            return False
        _update_inverse(inverse, image, residual, move, scale, train.solver[size + 4], iteration % 25)
        for place, k in targets:
            if k >= 0:
                move[k] = 0.0
                for j in range(size):
                    move[k] -= inverse[k, j] * image[j]
                # Keep the sign that the sum itself has: formulas may mean nothing beyond 0.
                if (
                    (context[place] + move[k]) * context[place]
                    < 0
                    < (context[place] + image[k]) * context[place]
                ):
                    move[k] = -0.9 * context[place]
                residual[k] = image[k]
                context[place] += move[k]
    return False


@inner
def _update_inverse(
    inverse: Array, new: Array, old: Array, move: Array, scale: Array, change: Array, age: int
) -> None:
    size = len(inverse)
    slope = 0.0
    for k in range(size):
        change[k] = 0.0
        for j in range(size):
            change[k] += inverse[k, j] * (new[j] - old[j])
        slope += move[k] / scale[k] * change[k] / scale[k]
    for j in range(size):
        projection = 0.0
        for k in range(size):
            projection += move[k] / scale[k] * inverse[k, j] / scale[k]
        for k in range(size):
            if age == 0 or slope == 0:
                inverse[k, j] = -1.0 if j == k else 0.0
            else:
                inverse[k, j] += (move[k] - change[k]) * projection / slope


@inner
def _find_all(train: Train, image: Array) -> None:
    context, out, layout = train.contexts[TRIAL], train.out, train.layout
    stride = out.shape[1]
    for task in range(len(train.tasks)):
        kind, kernel, p, met, first, stop = train.tasks[task]
        table, others = train.tables[TRIAL, p], train.tables[TRIAL, met]
        count, count_met = train.counts[TRIAL, p], 1 if kind == SHARED else train.counts[TRIAL, met]
        felt, extent = layout.felt + train.targets[first, 0], layout.felt_extent + train.targets[first, 0]
        train.clock[WORK] += 50 + count_met * (count if kind == PAIRED else 1)
        if kind == PAIRED:
            for i in range(count):
                for row in range(layout.rows):
                    context[layout.own + row] = table[row, i]
                call(kernel, context, others, out, count_met, stride)
                table[felt, i], table[extent, i] = row_sum(out[0], count_met), row_sum(out[1], count_met)
            continue
        call(kernel, context, others, out, count_met, stride)
        if kind == LARGER:
            rank = train.targets[stop, 0]
            _sort(table[rank], train.order, count, out[5])
            _sum_larger(out[5], train.order[0], count, out, count_met, table[felt], table[extent])
            for i in range(count):
                table[extent, i] *= table[layout.extent + rank, i]
            continue
        for target in range(first, stop):
            place, unknown = train.targets[target]
            value = row_sum(out[target - first], count_met)
            if unknown < 0:
                context[place] = value
            else:
                image[unknown] = value


@inner
def _sort(values: Array, orders: Indices, count: int, ascending: Array) -> None:
    """Make the first of `orders` list the columns by ascending value, by merge sort if it does not yet."""
    if orders[2, 0] != count:
        orders[2, 0] = count
        for i in range(count):
            orders[0, i] = count - 1 - i  # the youngest come last, and are mostly the smallest
    width, done = count, 0
    for k in range(1, count):
        if values[orders[0, k]] < values[orders[0, k - 1]]:
            width = 1
    while width < count:
        order, spare = orders[done], orders[1 - done]
        for start in range(0, count, 2 * width):
            middle, stop = min(start + width, count), min(start + 2 * width, count)
            left, right = start, middle
            for k in range(start, stop):
                if right == stop or (left < middle and values[order[left]] <= values[order[right]]):
                    spare[k] = order[left]
                    left += 1
                else:
                    spare[k] = order[right]
                    right += 1
        width, done = 2 * width, 1 - done
    for k in range(count):
        orders[0, k] = orders[done, k]
        ascending[k] = values[orders[0, k]]


@inner
def _sum_larger(
    ranks: Array, order: Indices, count: int, out: Array, count_met: int, felt: Array, slope: Array
) -> None:
    """The weight above each of the ascending ranks, and its slope. `out` has weights, ranks and extents.

    Each cohort met adds a constant below its segment and a ramp along it. Both go into differences between
    neighbouring ranks, so that one pass adds them up.
    """
    steps, bends, low = out[3], out[4], 0
    for k in range(count):
        steps[k] = bends[k] = 0.0
    for j in range(count_met):
        weight, centre = out[0, j], out[1, j]
        # Narrower ramps would drown the others in rounding. They become a step, of which equals get half.
        half = abs(out[2, j]) / 2 if abs(out[2, j]) > 1e-7 * abs(centre) else 0.0
        margin = 1e-13 * abs(centre) + 1e-300
        low = _count_below(ranks, count, centre - half - margin, low)
        high = _count_below(ranks, count, centre + half + margin, low)
        at_top = at_bottom = weight / 2
        if half > 0 and low < high:
            density = weight / (2 * half)
            at_top = density * (centre + half - ranks[high - 1])
            bends[high - 1] += density
            if low > 0:  # the pass follows the ramp down to the first rank below it
                at_bottom = density * (centre + half - ranks[low - 1])
                bends[low - 1] -= density
        if low < high:
            steps[high - 1] += at_top
        if low > 0:
            steps[low - 1] += weight - at_bottom if low < high else weight
    above = density = 0.0
    for k in range(count - 1, -1, -1):
        i = order[k]
        above += steps[k]
        density += bends[k]
        felt[i], slope[i] = above, -density
        if k > 0:
            above += density * (ranks[k] - ranks[k - 1])


@inner
def _count_below(ranks: Array, count: int, value: float, guess: int) -> int:
    """A binary search that first tries the neighbourhood of a guess."""
    low = guess - 3 if guess > 3 and ranks[guess - 4] < value else 0
    high = guess + 3 if guess + 3 < count and ranks[guess + 3] >= value else count
    while low < high:
        middle = (low + high) // 2
        if ranks[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low
