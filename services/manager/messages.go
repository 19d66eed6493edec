package manager

import (
	"github.com/spancast/spancast/internal/door"
)

func (s *server) addMessages(_ *door.API) {}
