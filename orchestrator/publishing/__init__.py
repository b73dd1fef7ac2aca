"""Stage: the policy that a study hands over, and whether it beats its champion."""
