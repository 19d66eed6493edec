package store

// clock accounts for space, and picks what to evict by second chance. It holds no pointers, so
// the garbage collector never walks it.
type clock struct {
	used  int64
	slots map[itemID]slot
	// groups counts the slots of each group.
	groups map[groupID]int32
	// queue is in the order of arrival. Removed items leave entries that lead to no slot.
	queue []itemID
}

type slot struct {
	bytes int64
	// read says that the item was used since the hand last passed it.
	read bool
}

func newClock() clock { return clock{slots: map[itemID]slot{}, groups: map[groupID]int32{}} }

// add changes the space that an item takes.
func (c *clock) add(id itemID, bytes int64) {
	s, known := c.slots[id]
	if !known {
		c.queue = append(c.queue, id)
		c.groups[id.group()]++
	}
	s.bytes += bytes
	c.slots[id], c.used = s, c.used+bytes
}

func (c *clock) has(id itemID) bool {
	_, known := c.slots[id]
	return known
}

func (c *clock) hasGroup(group groupID) bool { return c.groups[group] > 0 }

func (c *clock) touch(id itemID) {
	if s, known := c.slots[id]; known && !s.read {
		c.slots[id] = slot{s.bytes, true}
	}
}

func (c *clock) remove(id itemID) {
	if !c.has(id) {
		return
	}
	if c.groups[id.group()]--; c.groups[id.group()] == 0 {
		delete(c.groups, id.group())
	}
	c.used -= c.slots[id].bytes
	delete(c.slots, id)
	if len(c.queue) > 2*len(c.slots) {
		c.compact()
	}
}

func (c *clock) compact() {
	queued := make(map[itemID]struct{}, len(c.slots))
	queue := make([]itemID, 0, len(c.slots))
	for _, id := range c.queue {
		if _, twice := queued[id]; !twice && c.has(id) {
			queued[id], queue = struct{}{}, append(queue, id)
		}
	}
	c.queue = queue
}

// victim returns the oldest item that is neither in use nor read since its last chance. The
// caller must remove it.
func (c *clock) victim(inUse func(itemID) bool) (itemID, bool) {
	for range 2 * len(c.queue) {
		if len(c.queue) == 0 {
			break
		}
		id := c.queue[0]
		c.queue = c.queue[1:]
		switch s, known := c.slots[id]; {
		case !known:
		case s.read || inUse(id):
			c.slots[id], c.queue = slot{bytes: s.bytes}, append(c.queue, id)
		default:
			return id, true
		}
	}
	return itemID{}, false
}
