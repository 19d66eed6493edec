package manager

import (
	"github.com/spancast/spancast/internal/door"
)

func (s *server) addPlacement(_ *door.API) {}
